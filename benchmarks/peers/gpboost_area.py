"""GPBoost on a Poisson model with independent area effects. Arguments: the task, the file, and four column names."""

import json
import statistics
import sys
import time

import gpboost
import numpy as np
import pandas as pd

task, path, *names = sys.argv[1:]
data = pd.read_csv(path)
counts, covariate, areas, exposure = (data[name].to_numpy() for name in names)
design, offset = np.c_[np.ones(len(data)), covariate], np.log(exposure)


def fitted(counts, **params):
    model = gpboost.GPModel(group_data=areas, likelihood="poisson")
    model.fit(y=counts.astype(float), X=design, offset=offset, params=params or None)
    return model


def rates(model):
    return model.predict(group_data_pred=areas, X_pred=design, offset_pred=offset, predict_response=True)["mu"]


def typical(work, repeats):
    def seconds():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return statistics.median(seconds() for _ in range(repeats))


model, generator = fitted(counts), np.random.default_rng(1)
beta, variance = (np.asarray(found, float).ravel() for found in (model.get_coef(), model.get_cov_pars()))
beta, variance = beta[:2], variance[:1]


def refitted():
    drawn = generator.poisson(np.exp(design @ beta + offset + generator.normal(0, variance**0.5, len(data))))
    return fitted(drawn, init_coef=beta, init_cov_pars=variance)


found = {"estimates": [*beta, *variance**0.5]}
if task == "bootstrap":
    found["sd"] = np.std([rates(refitted()) for _ in range(1000)], axis=0).mean()
elif task == "small":
    found |= {"fit": typical(lambda: fitted(counts), 51), "refit": typical(refitted, 201)}
else:
    found["fit"] = typical(lambda: rates(fitted(counts)), 3)
print(json.dumps(found))
