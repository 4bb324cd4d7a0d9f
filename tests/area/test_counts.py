"""Other distributions of the counts, suppression, offsets and expected counts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

import countzoo as cz
from countzoo.data.exposure import has_logged_name
from countzoo.data.formulas.special import split_special
from countzoo.likelihoods.families.base import Observed
from countzoo.likelihoods.families.negative_binomial import NegativeBinomial
from tests.area import maps
from tests.area.support import nc_model
from tests.reference import external

pytestmark = pytest.mark.slow

GRID = np.linspace(-7, 7, 1401)[:, None]


def row_probabilities(family, params, data, effect, counts):
    linear = params["Intercept"] + params["x"] * data["x"].to_numpy() + effect
    size, k = data["size"].to_numpy(), params.get("dispersion")
    if family == "binomial":
        return stats.binom.pmf(counts, size, special.expit(linear - 0.2 * data["region"].to_numpy()))
    mean = size * np.exp(linear)
    plain = stats.poisson.pmf(counts, mean) if k is None else stats.nbinom.pmf(counts, k, k / (k + mean))
    zero = special.expit(params["zero.Intercept"] + params["zero.x"] * data["x"].to_numpy()) if "zi" in family else 0.0
    return zero * (counts == 0) + (1 - zero) * plain


@pytest.mark.parametrize(("family", "suppressed"), [("zip", (1, 3)), ("zinb", None), ("binomial", (0, 2))])
def test_fit_predictions_and_posterior_equal_the_integrals(family, suppressed):
    formula = "y ~ x + offset(-0.2 * region)" if family == "binomial" else "y ~ x"
    options = {"family": family, "suppressed": suppressed, "zero": "~ x" if "zi" in family else None}
    template = maps.table(areas=60).assign(y=lambda rows: 4.0 * (rows["size"] > 4), size=lambda rows: rows["size"] + 1)
    template = maps.model(formula, template.assign(y=template["y"].clip(4)), **options)
    truth = maps.own_params(template)
    data = template.simulate(truth, seed=1)
    fit = maps.model(formula, data, **options).fit("quadrature")
    assert fit.status == "converged" and ((fit.params - pd.Series(truth)).abs() < 3 * fit.se).all()

    effect, hidden = fit.params["sd_area"] * GRID, data["y"].isna().to_numpy()
    chances = row_probabilities(family, fit.params, data, effect, data["y"].fillna(0).to_numpy())
    if suppressed:
        within = [
            row_probabilities(family, fit.params, data, effect, k) for k in range(suppressed[0], suppressed[1] + 1)
        ]
        chances = np.where(hidden, sum(within), chances)
    assert hidden.any() == bool(suppressed) and not data["y"].between(*suppressed or (-1, -1)).any()
    by_area = np.log(chances).reshape(len(GRID), 60, -1).sum(axis=2) + stats.norm.logpdf(GRID)
    assert fit.loglik == pytest.approx(special.logsumexp(by_area, axis=0, b=0.01).sum(), abs=1e-3)
    weights, means = special.softmax(by_area, axis=0)[:, data["area"]], 0.0
    for count in range(1, 10 if family == "binomial" else 400):
        means += count * row_probabilities(family, fit.params, data.head(10), effect, count)
    predicted = fit.predict(level=0.95)
    np.testing.assert_allclose(predicted["mean"][:10], np.sum(weights[:, :10] * means, axis=0), rtol=1e-3)
    assert (np.abs(fit.posterior.predict()["mean"] - predicted["mean"]) < 0.25 * predicted["sd"]).all()
    if "zi" in family:
        np.testing.assert_allclose(predicted["mean"], predicted["count_mean"] * (1 - predicted["p_extra_zero"]))
    residuals = fit.residuals(type="quantile", seed=1)
    assert residuals.isna().to_numpy().tolist() == hidden.tolist() and residuals.abs().max() < 4
    np.testing.assert_allclose(fit.bootstrap(200, seed=1).summary()["se"][:2], fit.se[:2], rtol=0.2)

    posterior = fit.model.sample(10, chains=2, seed=1, sampler="laplace", predictive=True).idata
    drawn = {name: posterior.posterior[name].to_numpy()[1, 2] for name in [*truth, "area_effect"]}
    own = drawn["area_effect"][pd.Index(posterior.posterior["area"]).get_indexer(data["area"].astype(str))]
    counts = [data["y"].fillna(0).to_numpy(), *range(suppressed[0], suppressed[1] + 1)] if suppressed else [data["y"]]
    shown, *within = (row_probabilities(family, drawn, data, own, np.asarray(count)) for count in counts)
    np.testing.assert_allclose(np.exp(posterior.log_likelihood["response"][1, 2]), np.where(hidden, sum(within), shown))
    assert np.isfinite(posterior.posterior_predictive["response"]).all()


@pytest.mark.usefixtures("x64")
@given(st.floats(0, 50), st.floats(-3, 5), st.floats(0.05, 1e4))
@example(1e-308, 0.0, 1.0)
def test_a_fractional_negative_binomial_has_the_gamma_form(count, log_mean, k):
    share = k / (k + np.exp(log_mean))
    expected = special.gammaln(count + k) - special.gammaln(k) - special.gammaln(count + 1)
    expected += k * np.log(share) + count * np.log1p(-share)
    found = NegativeBinomial(True).log_density(Observed(np.array([count]), np.ones(1)), np.array([log_mean]), [1 / k])
    assert found[0] == pytest.approx(expected, abs=1e-7)


def test_fractional_counts_on_request(nc):
    halves = nc.assign(deaths=nc["deaths"] / 2, births=nc["births"] / 2)
    with pytest.raises(cz.InputError, match=r"not a whole number.*fractional=True"):
        nc_model(halves)
    model = nc_model(halves, area_effect=None, fractional=True)
    np.testing.assert_allclose(model.fit().params, nc_model(area_effect=None).fit().params, atol=1e-5)
    assert np.isfinite(model.sample(20, chains=1, seed=1, sampler="laplace").idata.log_likelihood["response"]).all()


def test_an_offset_is_the_log_of_an_exposure(nc, fit):
    data = nc.assign(logE=np.log(nc["births"]), thousands=nc["births"] / 1000, unit=1000)
    for formula, options in (
        ("deaths ~ offset(log(births)) + nonwhite", {}),
        ("deaths ~ nonwhite + offset(logE)", {}),
        ("deaths ~ nonwhite + offset(np.log(thousands))", {"exposure": "unit"}),
    ):
        other = cz.AreaModel(formula, data, area="fips", **options).fit()
        pd.testing.assert_frame_equal(other.predict(), fit.predict(), rtol=1e-6)
        assert other.loglik == pytest.approx(fit.loglik)
    doubled = other.predict(data.assign(thousands=2 * data["thousands"]))
    np.testing.assert_allclose(doubled["mean"], 2 * fit.predict()["mean"], rtol=1e-6)
    for formula, message in (
        ("deaths ~ offset(births)", "beyond ±50.*births=1091.*log scale"),
        ("deaths ~ offset(log(births - 500))", "is not finite"),
        ("deaths ~ nonwhite * offset(logE)", r"as \+ offset\(log\(E\)\)"),
        ("deaths ~ offset(scale(logE))", "must be arithmetic"),
        ("deaths ~ offset(open('x'))", "not a listed transform"),
    ):
        with pytest.raises(cz.InputError, match=message):
            cz.AreaModel(formula, data, area="fips")
    with pytest.raises(cz.InputError, match="give exposure='E', unlogged"):
        cz.CountARMA("cases ~ offset(log(t))", cz.load_example("measles_bavaria"), time="t")


@given(st.permutations(["x", "C(a + b)", "`p + q`", "(1 | g)", "offset(log(E + 1))", "(1|`a b`:c)"]))
def test_special_terms_are_found_in_any_order(terms):
    rest, offsets, groups = split_special("y ~ " + " + ".join(terms))
    assert offsets == ["log(E + 1)"] and sorted(groups) == [("a b", "c"), ("g",)]
    assert rest == "y ~ " + " + ".join(term for term in terms if "|" not in term and "offset" not in term)


def test_an_exposure_that_looks_logged_warns(nc):
    for name in ("logE", "size"):
        with pytest.warns(cz.FitWarning, match=f"'{name}' looks like a logarithm"):
            cz.AreaModel("deaths ~ 1", nc.assign(**{name: np.log(nc["births"])}), area="fips", exposure=name)
    with pytest.raises(cz.InputError, match=r"is negative.*not logged"):
        cz.AreaModel("deaths ~ 1", nc.assign(log_e=np.log(nc["births"] / 500)), area="fips", exposure="log_e")
    cz.AreaModel("deaths ~ 1", nc.assign(E=nc["births"] / 1000), area="fips", exposure="E")
    assert all(map(has_logged_name, ["log_pop", "lnpop", "Log.E", "pop_log", "logExpected"]))
    assert not any(map(has_logged_name, ["logged_hours", "catalog", "logins", "kiln"]))


@pytest.mark.parametrize("mark", ["Suppressed", "*", "[c]"])
def test_marks_of_suppression_ask_for_the_range(nc, mark, tmp_path):
    path, marked = (
        tmp_path / "deaths.csv",
        nc.assign(deaths=nc["deaths"].astype(object).mask(nc["deaths"].between(1, 2), mark)),
    )
    marked.to_csv(path, index=False)
    for data in (path, cz.read_table(path)):
        with pytest.warns(cz.FitWarning, match=r"had the marks.*suppressed=\(0, 9\)"):
            nc_model(data)
    with pytest.raises(cz.InputError, match=r"marked as suppressed.*suppressed="):
        nc_model(marked)
    assert nc_model(cz.read_table(path, blank=[mark])).n_observed < 100
    for data in (path, marked):
        assert "Suppressed, from 1 to 2: 19." in nc_model(data, suppressed=(1, 2)).notes()[0]
    with pytest.warns(cz.FitWarning, match="start the range at 1"):
        nc_model(path, suppressed=(0, 2))


def test_suppression_keeps_scotlands_slope():
    data = cz.read_table(external("scotland.csv"))
    whole, hidden = (
        cz.AreaModel("y ~ aff", own, area="id", exposure="E", suppressed=suppressed).fit()
        for own, suppressed in ((data, None), (data.assign(y=data["y"].mask(data["y"] < 10)), (0, 9)))
    )
    assert abs(hidden.params["aff"] - whole.params["aff"]) < hidden.se["aff"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "above its number of trials"),
        ({"family": "binomial", "data": maps.table().assign(size=99.5)}, "number of trials, or fractional"),
        ({"family": "negbin"}, "Choose from 'poisson', 'nb'"),
        ({"zero": "~ x"}, "has no zero part"),
        ({"suppressed": 9}, "the least and the most"),
        ({"suppressed": (9, 0)}, "must run upwards"),
        ({"fractional": "yes"}, "True or False"),
    ],
)
def test_counts_that_do_not_suit_the_family_are_refused(options, message):
    with pytest.raises(cz.InputError, match=message):
        maps.model(**options)


def test_expected_counts_standardise_indirectly():
    data = pd.DataFrame({"town": ["b", "b", "a", "a"], "age": ["old", "young"] * 2, "n": [6, 1, 4, 3]})
    data["people"] = [100, 100, 400, 1900]
    options = {"count": "n", "exposure": "people", "strata": "age", "by": "town"}
    expected = pd.DataFrame({"town": ["a", "b"], "n": [7, 7], "expected": [8 + 3.8, 2 + 0.2]})
    pd.testing.assert_frame_equal(cz.expected_counts(data, **options), expected)
    with pytest.warns(cz.FitWarning, match="town='b'.*sums are blank"):
        found = cz.expected_counts(data.assign(n=[np.nan, 1, 4, 3]), **options)
    np.testing.assert_allclose(found[["n", "expected"]], [[7, 4 + 3.8], [np.nan, 1 + 0.2]])
    with pytest.raises(cz.InputError, match="blank throughout a stratum"):
        cz.expected_counts(data.assign(n=[np.nan, 1, np.nan, 3]), **options)
