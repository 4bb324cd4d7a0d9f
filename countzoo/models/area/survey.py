"""The estimators that a small area model is compared with: the direct one, and Fay and Herriot's."""

from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.names import check_names, check_optional_names
from countzoo.data.table import Table, TableLike
from countzoo.errors import InputError
from countzoo.results.groups import group_rows


def direct_estimates(survey: TableLike, *, value: str, area: str, weight: str, time: str | None = None) -> pd.DataFrame:
    """From a row per respondent, each area's weighted mean `direct` and its design variance `direct_mse`.

    `count` and `size`, the unweighted sum of `value` and the number of respondents, are an area model's
    response and exposure. `weight` is the inverse of the chance of selection.

    >>> import countzoo as cz
    >>> import pandas as pd
    >>> survey = pd.DataFrame({"town": "a", "poor": [1, 0, 0], "weight": [20, 10, 10]})
    >>> cz.direct_estimates(survey, value="poor", area="town", weight="weight")["direct"].tolist()
    [0.5]
    """
    check_names(value=value, area=area, weight=weight)
    check_optional_names(time=time)
    table = Table(survey, [area, time])
    table.require([value, weight])
    values, weights = table.numbers(value), table.numbers(weight)
    table.refuse(weights < 1, weight, "is below 1", "Give weights that sum to the population, not scaled ones.")
    groups, frame = group_rows(table, table.keys)
    population = np.bincount(groups, weights)
    direct = np.bincount(groups, weights * values) / population
    variance = np.bincount(groups, weights * (weights - 1) * (values - direct[groups]) ** 2) / population**2
    return frame.assign(count=np.bincount(groups, values), size=np.bincount(groups), direct=direct, direct_mse=variance)


def fay_herriot(direct: np.ndarray, variance: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The EBLUP by restricted maximum likelihood, and its second-order MSE g1 + g2 + 2·g3.

    A row whose `direct` is NaN gets the regression estimate.
    """
    from scipy.optimize import minimize_scalar

    seen = ~np.isnan(direct)
    values, errors, matrix = direct[seen], variance[seen], design[seen]

    def regression(between: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = 1 / (between + errors)
        information = (matrix.T * weights) @ matrix
        return weights, information, np.linalg.solve(information, matrix.T @ (weights * values))

    def deviance(deviation: float) -> float:
        weights, information, beta = regression(deviation**2)
        return np.linalg.slogdet(information)[1] - np.log(weights).sum() + weights @ (values - matrix @ beta) ** 2

    reach = 3 * values.std() + np.sqrt(errors.min())
    between = minimize_scalar(deviance, bounds=(0, reach), options={"xatol": 1e-9 * reach}).x ** 2
    weights, information, beta = regression(between)
    trust, drift = np.zeros(len(direct)), np.zeros(len(direct))
    trust[seen], drift[seen] = between * weights, 2 * errors**2 * weights**3 / np.sum(weights**2)
    leverage = np.sum(design * np.linalg.solve(information, design.T).T, axis=1)
    estimate = trust * np.nan_to_num(direct) + (1 - trust) * (design @ beta)
    return estimate, between * (1 - trust) + (1 - trust) ** 2 * leverage + 2 * drift


def comparison(fit: Any, direct: TableLike) -> pd.DataFrame:
    own = fit.problem.own
    size = np.where(own.exposure > 0, own.exposure, np.nan)
    if direct is None:
        estimate = fit.problem.values / size
        variance = estimate * (1 - fit.problem.family.binomial * estimate) / size
    else:
        estimate, variance = _joined(fit, Table(direct, own.table.keys))
    if np.sum(~np.isnan(estimate + size)) <= own.wanted.covariates.shape[1] or not np.nansum(variance) > 0:
        raise InputError(
            "The Fay-Herriot fit needs more direct estimates than coefficients, some with a positive variance."
        )
    # A sample without events claims a variance of 0, and a Poisson variance rises with the count's own error.
    smoothed = np.nansum(variance * size**2) / np.sum(size[~np.isnan(variance + size)]) / size
    assumed = smoothed if direct is None else np.where(variance > 0, variance, smoothed)
    eblup, mse = fay_herriot(np.where(np.isnan(assumed), np.nan, estimate), assumed, own.wanted.covariates)
    rates = fit.predicted(own, "ebp")[0]
    return own.table.key_frame().assign(
        rate=rates, direct=estimate, direct_mse=variance, fay_herriot=eblup, fay_herriot_mse=mse
    )


def _joined(fit: Any, table: Table) -> tuple[np.ndarray, np.ndarray]:
    own = fit.problem.own
    table.require(["direct", "direct_mse"])
    places = fit.problem.fitted_rows_of(table, "The direct estimates have", "Remove them.")
    estimate, variance = np.full((2, len(own.table)), np.nan)
    estimate[places], variance[places] = table.numbers("direct"), table.amounts("direct_mse")
    return estimate, variance
