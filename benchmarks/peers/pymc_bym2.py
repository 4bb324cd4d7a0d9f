"""BYM2 in PyMC with nutpie, 4 chains of 1,000 draws. Arguments: the counts' file, the edges' file, the scale."""

import json
import sys

import arviz
import numpy as np
import nutpie
import pandas as pd
import pymc

data, (one, other), scale = pd.read_csv(sys.argv[1]), np.load(sys.argv[2]), float(sys.argv[3])
size = len(data)
with pymc.Model() as model:
    intercept = pymc.Normal("Intercept", 0, 5)
    deviation, share = pymc.HalfNormal("sd_area", 5), pymc.Beta("share_space", 0.5, 0.5)
    independent, spatial = pymc.Normal("independent", shape=size), pymc.ZeroSumNormal("spatial", 1000, shape=size)
    pymc.Potential("icar", -0.5 * pymc.math.sum((spatial[one] - spatial[other]) ** 2))
    effect = pymc.math.sqrt(1 - share) * independent + pymc.math.sqrt(share / scale) * spatial
    mean = data["population"].to_numpy() * pymc.math.exp(intercept + deviation * effect)
    pymc.Poisson("injuries", mean, observed=data["injuries"].to_numpy())
draws = nutpie.sample(nutpie.compile_pymc_model(model), draws=1000, chains=4, seed=1, progress_bar=False).posterior
names = ["Intercept", "sd_area", "share_space"]
least = min(float(arviz.ess(draws[name].to_numpy())) for name in names)
print(json.dumps({"ess": least, "means": [float(draws[name].mean()) for name in names]}))
