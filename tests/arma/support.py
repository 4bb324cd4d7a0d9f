"""Models that share compiled shapes, and the paper's equations in plain Python."""

import numpy as np
from scipy import special, stats

import countzoo as cz

FORMULA = "cases ~ cos52 + sin52"
COUNT_PART = {"Intercept": 1.5, "cos52": 0.3, "sin52": -0.2, "ar1": 0.3, "ma2": 0.15}
TRUTH = COUNT_PART | {"zero.Intercept": -0.5, "zero.cos52": 0.6, "zero.ma1": -0.3, "dispersion": 3.0}


def model(data, formula=FORMULA, **options):
    return cz.CountARMA(formula, data, **{"time": "t"} | options)


def full_model(data, **options):
    return model(data, **{"zero": "~ cos52", "ar": 1, "ma": [2], "zero_ma": 1} | options)


def count_law(mean, dispersion):
    return stats.poisson(mean) if np.isinf(dispersion) else stats.nbinom(dispersion, dispersion / (dispersion + mean))


def by_the_paper(data, params):
    """Equations 3 to 7, for consecutive rows: each one's count mean, chance of an extra zero and log probability."""
    size, dispersion = len(data), params.get("dispersion", np.inf)
    columns = {name: data[name].to_numpy(float) for name in data if data[name].dtype.kind in "if"}
    columns["Intercept"], counts = np.ones(size), columns["cases"]
    errors, dynamic, (mean, extra) = np.zeros(size), np.zeros((2, size)), np.zeros((2, size))
    for t in range(size):
        linear = np.zeros(2)
        for name, value in params.items():
            part, term = int(name.startswith("zero.")), name.removeprefix("zero.")
            if term in columns:
                linear[part] += value * columns[term][t]
            elif term != "dispersion" and t >= (lag := int(term[2:])):
                dynamic[part, t] += value * (errors[t - lag] + (dynamic[part, t - lag] if term[:2] == "ar" else 0))
        mean[t] = np.exp(linear[0] + dynamic[0, t])
        extra[t] = special.expit(linear[1] + dynamic[1, t]) if "zero.Intercept" in params else 0
        overall = mean[t] * (1 - extra[t])
        if not np.isnan(counts[t]):
            errors[t] = (counts[t] - overall) / np.sqrt(overall * (1 + mean[t] * extra[t] + mean[t] / dispersion))
    return mean, extra, np.log(extra * (counts == 0) + (1 - extra) * count_law(mean, dispersion).pmf(counts))
