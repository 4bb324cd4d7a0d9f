"""Comparisons of fits or posteriors, and tests for the classical fits of any family."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy.special import chdtrc

from countzoo.errors import InputError, check_whole, listing, warn
from countzoo.results.criteria import sum_with_error
from countzoo.results.fit import Fit
from countzoo.results.posterior import Posterior
from countzoo.results.summary import Summary

_NOT_MAXIMUM_LIKELIHOOD = ("moments", "pql", "sap", "reml")


def compare(fits: Mapping[str, Any] | Iterable[Any]) -> Summary:
    """A row per fit, in the given order, with the log-likelihood, AIC, BIC and any measures its family adds.

    A mapping names the rows. Fits of different responses are refused, and failed fits are listed without figures.

    Posteriors get `elpd_loo` with its distance from the best and that distance's standard error, WAIC and DIC.

    >>> import countzoo as cz
    >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
    >>> cz.compare({"effects": model.fit(), "none": model.replaced(area_effect=None).fit()})["aic"].idxmin()
    'effects'
    """
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        raise InputError("compare takes a list of fits, or a dict from names to fits.")
    if not isinstance(fits, Mapping):
        listed = list(fits)
        titles = [fit.model.title if isinstance(fit, Fit | Posterior) else "" for fit in listed]
        if len(set(titles)) < len(titles):
            titles = [f"{number}. {title}" for number, title in enumerate(titles, 1)]
        fits = dict(zip(titles, listed, strict=True))
    if fits and all(isinstance(fit, Posterior) for fit in fits.values()):
        return _compare_posteriors(fits)
    _require_same_data(fits)
    rows = []
    for fit in fits.values():
        figures = {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
        figures = figures | fit.measures() if fit.status.usable else dict.fromkeys(figures, np.nan)
        rows.append({"method": fit.method, "status": str(fit.status), "parameters": fit.dof, **figures})
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"))
    for place, name in enumerate(("aic", "bic"), 6):
        table.insert(place, f"delta_{name}", table[name] - table[name].min())
    notes = ["Lower AIC and BIC are better; delta is the distance from the lowest."]
    if other := [name for name, fit in fits.items() if fit.method in _NOT_MAXIMUM_LIKELIHOOD]:
        notes.append(f"Not maximum likelihood, so the log-likelihood may be below the model's best: {listing(other)}.")
    if len({type(fit.problem) for fit in fits.values()}) > 1:
        notes.append(
            "The fits are of several families. A density of amounts does not compare with a probability of counts."
        )
    return Summary.of(table, f"Fits of the same {len(next(iter(fits.values())).problem.responses())} responses", notes)


def _compare_posteriors(posteriors: Mapping[str, Any]) -> Summary:
    _require_same_responses(posteriors)
    if lacking := [name for name, posterior in posteriors.items() if not hasattr(posterior, "loo")]:
        raise InputError(f"There is no leave-one-out score for {listing(lacking)}. Compare fits, or backtests.")
    scores = [posterior.loo(pointwise=True) for posterior in posteriors.values()]
    best, rows = max((score["elpd_loo"].to_numpy() for score in scores), key=np.sum), []
    for posterior, score in zip(posteriors.values(), scores, strict=True):
        own = score["elpd_loo"].to_numpy()
        figures = zip(
            ("elpd_loo", "se", "delta_elpd", "delta_se"),
            (*sum_with_error(own), *sum_with_error(best - own)),
            strict=True,
        )
        rows.append({**dict(figures), **posterior.criteria(), "unreliable": int(np.sum(~score["reliable"]))})
    notes = [
        "Higher elpd_loo is better, and a delta_elpd within twice its delta_se may be chance. Lower WAIC and DIC are "
        "better, but they take the effects as given, and so favour models with one effect for each response."
    ]
    table = pd.DataFrame(rows, pd.Index(list(posteriors), name="model"))
    return Summary.of(table, f"Posteriors of the same {len(best)} responses", notes)


def wald_test(fit: Fit[Any], hypothesis: Any) -> pd.Series:
    """Test linear restrictions jointly, and give `statistic`, `df` and `p_value`.

    `hypothesis` is text such as "ar1 + ma1 = 0, ma2 = 0", a list of such equations or of names that are 0, or a pair
    (C, values) for C·params = values.

    >>> import countzoo as cz
    >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
    >>> bool(cz.wald_test(model.fit(), "nonwhite = 0")["p_value"] < 0.001)
    True
    """
    _require_usable(fit)
    matrix, values = restrictions(hypothesis, list(fit.params.index))
    used = np.any(matrix != 0, axis=0)
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise InputError("The restrictions repeat or contradict each other, or name no parameter. Remove one.")
    if len(unknown := fit.params.index[used & fit.se.isna().to_numpy()]):
        raise InputError(f"There is no standard error for {listing(unknown)}. Use a likelihood ratio test.")
    for row, value in zip(matrix, values, strict=True):
        names = fit.params.index[row != 0]
        if len(names) == 1 and value == 0 and names[0] not in fit.problem.parameters.signed:
            raise InputError(f"0 is the boundary of {names[0]}, where a Wald test fails. Use a likelihood ratio test.")
    matrix = matrix[:, used]
    gap = matrix @ fit.params.to_numpy()[used] - values
    statistic = gap @ np.linalg.solve(matrix @ fit.cov.to_numpy()[np.ix_(used, used)] @ matrix.T, gap)
    return _outcome("Wald test", statistic, len(matrix), chdtrc(len(matrix), statistic))


def lr_test(smaller: Fit[Any], larger: Fit[Any], *, df: int | None = None) -> pd.Series:
    """The likelihood ratio test of a model against one that contains it: `statistic`, `df` and `p_value`.

    Nesting is read from the parameters' names; give `df` where these do not show it. If one added parameter is on its
    boundary in the smaller model, as a dispersion or a deviation is, the p-value is that of an equal mixture of χ² with
    df - 1 and df degrees of freedom.

    >>> import countzoo as cz
    >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
    >>> list(cz.lr_test(model.replaced(area_effect=None).fit(), model.fit()).index)
    ['statistic', 'df', 'p_value']
    """
    _require_same_data({"smaller": smaller, "larger": larger})
    for fit in (smaller, larger):
        _require_usable(fit)
        if fit.method in _NOT_MAXIMUM_LIKELIHOOD:
            raise InputError(f"A likelihood ratio test needs maximum likelihood fits, and {fit.method!r} gives none.")
    if type(smaller.problem) is type(larger.problem) and (reason := larger.problem.why_not_nested(smaller.problem)):
        raise InputError(f"{reason}, so they are not nested. Use compare().")
    added = [name for name in larger.params.index if name not in smaller.params.index]
    if df is None:
        nested = type(smaller.problem) is type(larger.problem) and len(added) == larger.dof - smaller.dof > 0
        if not nested or smaller.model.arguments.get("exposure") != larger.model.arguments.get("exposure"):
            raise InputError(
                "The second model must have the first one's exposure, all its parameters and more. Swap them, use "
                "compare(), or give df= if they are nested under other names."
            )
    df = len(added) if df is None else check_whole("df", df)
    if larger.loglik < smaller.loglik - 1e-3:
        warn("The larger model has the lower likelihood, so its fit missed the maximum or the models are not nested.")
    statistic = max(2 * (larger.loglik - smaller.loglik), 0.0)
    edges = [name for name in added if name not in larger.problem.parameters.signed or name == "zero.Intercept"]
    zero_part = [name for name in added if name.startswith("zero.")] if "zero.Intercept" in edges else []
    correlated = [name for name in added if name.startswith("rho_") and [name] != edges] if edges else []
    if len(edges) > 1 or len(zero_part) > 1 or correlated:
        warn(f"The smaller model lies on a boundary in {listing(edges)}, so the χ² p-value is only a rough guide.")
    elif edges and statistic > 1e-6:
        fewer = chdtrc(df - 1, statistic) if df > 1 else 0.0
        return _outcome("Likelihood ratio test", statistic, df, (fewer + chdtrc(df, statistic)) / 2)
    return _outcome("Likelihood ratio test", statistic, df, chdtrc(df, statistic))


def restrictions(hypothesis: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(hypothesis, str | list | tuple) and all(isinstance(part, str) for part in hypothesis):
        equations = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        hypothesis = ", ".join(f"`{text}`" if text in names else text for text in equations)
    try:
        parsed = LinearConstraints.from_spec(hypothesis, names)
        matrix, values = np.array(parsed.constraint_matrix, float), np.array(parsed.constraint_values, float)
        if (
            matrix.shape[1:] == (len(names),)
            and matrix.size
            and np.isfinite(matrix).all()
            and np.isfinite(values).all()
        ):
            return matrix, values
    except (FormulaicError, LookupError, ValueError, TypeError, RuntimeError, SyntaxError, ArithmeticError):
        pass
    raise InputError(
        f"The hypothesis {hypothesis!r} is not a set of linear equations in {listing(names, 30)}. Write it as in "
        "'a = 0, b + 2 * c = 1', with names that contain brackets or spaces between backticks."
    )


def _outcome(name: str, statistic: float, df: int, p_value: float) -> pd.Series:
    return pd.Series({"statistic": statistic, "df": df, "p_value": p_value}, name=name)


def _require_usable(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"A test needs the result of fit() for one model, not {type(fit).__name__}.")
    fit.require_usable()


def _require_same_data(fits: Mapping[str, Any]) -> None:
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        kinds = listing({type(fit).__name__ for fit in fits.values() if not isinstance(fit, Fit)}) or "nothing"
        raise InputError(
            f"Comparisons need the results of fit(), each for one model, not {kinds}. compare() also takes posteriors "
            "alone."
        )
    _require_same_responses(fits)


def _require_same_responses(fits: Mapping[str, Any]) -> None:
    (first, responses), *others = ((name, fit.problem.responses()) for name, fit in fits.items())
    for name, other in others:
        if not np.array_equal(responses, other):
            raise InputError(
                f"{first!r} ({len(responses)} responses) and {name!r} ({len(other)}) are fits of different data, so "
                "their likelihoods do not compare. Fit both to the same rows, in the same order."
            )
