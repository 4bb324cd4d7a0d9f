"""The wider hurdle models: their families, effects and tails."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import countzoo as cz
from benchmarks.real import tail_counts
from countzoo.cli import main
from countzoo.likelihoods.families.amounts import GeneralisedGamma
from countzoo.likelihoods.pure import generalised_gamma as general
from countzoo.models.gamma.predictive import share_of_mean_beyond
from tests.area import maps
from tests.reference import assert_agrees_outside, external

pytestmark = pytest.mark.slow

TRUTH = {"Intercept": 1.0, "x": 0.4, "zero.Intercept": -0.5, "zero.x": 0.6, "sd_g": 0.5, "q": -0.3, "sigma": 0.8}
GRID = np.linspace(-7, 7, 701)[:, None]


def scipy_law(location, sigma, q):
    if q == 0:
        return stats.lognorm(sigma, scale=np.exp(location))
    return stats.gengamma(1 / q**2, q / sigma, scale=np.exp(location + sigma * np.log(q**2) / q))


def simulated(rows=900):
    generator, g = np.random.default_rng(0), np.arange(rows) % 30
    x, size = generator.normal(size=rows), generator.uniform(0.5, 2, rows)
    location = 1 + 0.4 * x + generator.normal(0, 0.5, 30)[g] + np.log(size)
    positive = generator.logistic(size=rows) > -0.5 + 0.6 * x
    amounts = scipy_law(location, 0.8, -0.3).rvs(random_state=generator)
    return pd.DataFrame({"g": g, "x": x, "size": size, "y": positive * amounts})


DATA = simulated()


def build(family, data=DATA, formula="y ~ x + (1 | g)", **options):
    return cz.Hurdle(formula, data, family=family, **{"zero": "~ x", "exposure": "size"} | options)


@pytest.mark.parametrize("name", ["dogfish_exposure", "pcod_lognormal", "rain_two_effects"])
@pytest.mark.reference
def test_agrees_with_the_wider_references(name):
    assert_agrees_outside(json.loads(external("wider.json").read_text())[name])


@pytest.mark.usefixtures("x64")
@given(st.floats(0.2, 2), st.floats(0.03, 3) | st.floats(-3, -0.03) | st.just(0.0), st.floats(0.001, 0.999))
def test_the_generalised_gamma_equals_scipys(sigma, q, share):
    law, family, extra = scipy_law(0.3, sigma, q), GeneralisedGamma(), [q, np.log(sigma)]
    value = law.ppf(share)
    w, row = (np.log(value) - 0.3) / sigma, family.observed(jnp.ones(1), jnp.log(value))
    assert family.log_kernel(row, jnp.full(1, 0.3), extra)[0] == pytest.approx(law.logpdf(value), abs=1e-8)
    assert general.standard_tail(w, q) == pytest.approx(1 - share, abs=1e-8)
    assert general.standard_quantile(np.array(share), q) == pytest.approx(w, rel=1e-6, abs=1e-7)
    automatic = super(GeneralisedGamma, family).slopes(row, jnp.full(1, 0.3), extra)
    np.testing.assert_allclose(family.slopes(row, jnp.full(1, 0.3), extra), automatic, rtol=1e-7, atol=1e-9)
    if sigma * q <= -1:
        assert family.mean_factor(extra) == np.inf
    else:
        shape = 1 / q**2 if q else None
        exact = (
            sigma**2 / 2
            if not q
            else sigma / q * np.log(q**2) + special.gammaln(shape + sigma / q) - special.gammaln(shape)
        )
        assert np.log(family.mean_factor(extra)) == pytest.approx(exact, abs=1e-8)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("q", [-1.5, -0.02, -1e-3, -1e-7, 0.0, 1e-9, 1e-4, 0.5])
def test_it_is_smooth_through_the_lognormal_limit(q):
    w = np.linspace(-40, 40, 160_001)
    density = np.exp(general.standard_log_density(w, q, np))
    below = integrate.cumulative_simpson(density, x=w, initial=0)
    np.testing.assert_allclose(general.standard_tail(w[::400], q), 1 - below[::400], atol=1e-6)
    draws = general.standard_draw(jax.random.key(0), jnp.full(20_000, q))
    assert stats.kstest(draws, lambda values: np.interp(values, w, below)).pvalue > 0.001
    if abs(q) <= 1e-3:
        np.testing.assert_allclose(density, stats.norm.pdf(w), atol=abs(q) + 1e-14)
        assert jax.grad(general.standard_log_density, 1)(1.5, q) == pytest.approx(-(1.5**3) / 6, abs=1e-3)
    tilted = integrate.cumulative_simpson(density * np.exp(0.3 * w), x=w, initial=0)
    assert share_of_mean_beyond(0.01, 0.3, q) == pytest.approx(
        1 - np.interp(0.99, below, tilted) / tilted[-1], rel=1e-3
    )


@pytest.mark.parametrize(("family", "dispersion"), [("gengamma", None), ("lognormal", "~ x"), ("gamma", "~ x")])
def test_likelihood_means_and_tails_equal_the_integrals(family, dispersion):
    fit = build(family, dispersion=dispersion).fit("quadrature")
    p, x, y = fit.params, DATA["x"].to_numpy(), DATA["y"].to_numpy()
    spread = np.exp(p["dispersion.Intercept"] + p["dispersion.x"] * x) if dispersion else p["sigma"]
    location = p["Intercept"] + p["x"] * x + np.log(DATA["size"].to_numpy()) + p["sd_g"] * GRID
    law = (
        stats.gamma(spread, scale=np.exp(location) / spread)
        if family == "gamma"
        else scipy_law(location, spread, p.get("q", 0))
    )
    chance = special.expit(-p["zero.Intercept"] - p["zero.x"] * x)
    by_row = np.where(y > 0, np.log(chance) + law.logpdf(y + (y == 0)), np.log1p(-chance))
    by_group = by_row.reshape(len(GRID), -1, 30).sum(axis=1) + stats.norm.logpdf(GRID)
    assert fit.status == "converged" and fit.loglik == pytest.approx(
        special.logsumexp(by_group, 0, 0.02).sum(), abs=1e-4
    )
    weights, predicted = special.softmax(by_group, axis=0)[:, DATA["g"]], fit.predict()
    np.testing.assert_allclose(predicted["mean"], chance * np.sum(weights * law.mean(), axis=0), rtol=1e-4)
    np.testing.assert_allclose(predicted["rate"] * DATA["size"], predicted["mean"])
    # The generalised Gamma's effects are taken as normal.
    tolerance = 0.002 if family == "gengamma" else 1e-6
    np.testing.assert_allclose(
        fit.exceedance(10)["probability"], chance * np.sum(weights * law.sf(10), 0), atol=tolerance
    )
    upper = fit.interval(level=0.9)["upper"].to_numpy()
    np.testing.assert_allclose(chance * np.sum(weights * law.sf(upper), axis=0), 0.05, atol=tolerance)
    assert np.mean(fit.draws(n=500, seed=1) > upper) == pytest.approx(0.05, abs=0.002)

    posterior = fit.posterior
    np.testing.assert_allclose(posterior.exceedance(10)["probability"], fit.exceedance(10)["probability"], atol=0.03)
    assert (np.abs(posterior.params.mean() - p) < 0.7 * fit.se).all()
    boot = fit.bootstrap(150, seed=1)
    np.testing.assert_allclose(boot.summary()["se"], fit.se, rtol=0.25)
    assert (boot.predict()["rate_lower"] < predicted["rate"]).all()
    if family == "gengamma":
        assert (np.abs(p - pd.Series(TRUTH)) < 3 * fit.se).all()
        assert stats.kstest(fit.residuals(), "norm").pvalue > 0.01
        assert posterior.loo()["elpd_loo"] == pytest.approx(-posterior.criteria()["waic"] / 2, abs=1.5)


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*where the mean does not exist")
@pytest.mark.study
def test_both_samplers_agree():
    model = build("gengamma", DATA.head(300), zero="~ x + (1 | g)")
    nested, chains = model.sample(seed=1, sampler="laplace", predictive=True), model.sample(2000, chains=2, seed=1)
    assert (np.abs(nested.params.mean() - chains.params.mean()) < 0.15 * chains.params.std()).all()
    np.testing.assert_allclose(nested.params.std(), chains.params.std(), rtol=0.12)
    pointwise = [float(one.idata.log_likelihood["response"].mean()) for one in (nested, chains)]
    assert pointwise[0] == pytest.approx(pointwise[1], abs=2e-3)
    assert float((nested.idata.posterior_predictive["response"] == 0).mean()) == pytest.approx(
        np.mean(DATA["y"][:300] == 0), abs=0.01
    )


def test_weights_repeat_rows_and_an_offset_is_an_exposure():
    data = DATA.assign(w=np.arange(len(DATA)) % 4)
    weighted = build("lognormal", data, weights="w").fit()
    repeated = build(
        "lognormal", data.loc[data.index.repeat(data["w"])], "y ~ x + offset(log(size)) + (1 | g)", exposure=None
    ).fit()
    assert weighted.loglik == pytest.approx(repeated.loglik)
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-4, check_frame_type=False)
    np.testing.assert_allclose(*(fit.bootstrap(20, seed=1).params for fit in (weighted, repeated)), atol=1e-3)
    assert "Rows with no exposure or weight: 225" in repr(weighted).replace("\n  ", " ")


def test_data_without_zeros_have_no_zero_part(tmp_path):
    data = DATA[DATA["y"] > 0]
    with pytest.warns(cz.FitWarning, match="has no zeros, so zero='~ x' is not fitted"):
        fit = build("lognormal", data, "y ~ x").fit()
    logs = np.log(data["y"] / data["size"])
    slope, intercept = np.polyfit(data["x"], logs, 1)
    expected = {"Intercept": intercept, "x": slope, "sigma": np.std(logs - intercept - slope * data["x"])}
    assert dict(fit.params) == pytest.approx(expected, rel=1e-5)
    assert (fit.predict()["p_zero"] == 0).all() and (fit.simulate(seed=1)["y"] > 0).all()
    boot = fit.bootstrap(30, seed=1)
    boot.save(tmp_path / "boot.countzoo")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "boot.countzoo").predict(), boot.predict())
    cz.report(fit.posterior, tmp_path / "report.html")
    assert "no zero part" in (tmp_path / "report.html").read_text() and fit.residuals().notna().all()


@pytest.mark.filterwarnings("ignore:Areas without neighbours")
def test_spatial_effects_and_a_trend_give_a_lognormal_its_exact_likelihood():
    rows, kinds = maps.table(ages=3), {"area_effect": "bym2", "trend_effect": "rw1"}
    generator = np.random.default_rng(2)
    effects = generator.multivariate_normal(np.zeros(len(rows)), maps.covariance(rows, **kinds))
    data = rows.assign(y=np.exp(effects + generator.normal(0, 0.4, len(rows))) * (generator.random(len(rows)) > 0.3))
    options = {"area": "area", "time": "year", "graph": (maps.LINKS, range(maps.AREAS)), **kinds}
    model = cz.Hurdle("y ~ 1", data, family="lognormal", zero_area_effect="iid", zero_trend_effect=None, **options)
    fit = model.fit()
    p, later, seen = fit.params, maps.table([2008]), (data["y"] > 0).to_numpy()
    assert list(p.index[2:]) == ["sd_area", "share_space", "sd_trend", "zero.sd_area", "sigma"]
    joint = maps.covariance(pd.concat([data[seen], later]), p=maps.PARAMS | dict(p), **kinds) + p[
        "sigma"
    ] ** 2 * np.eye(seen.sum() + 12)
    gain = np.linalg.solve(joint[:-12, :-12], joint[:-12, -12:]).T
    centre, variance = (
        p["Intercept"] + gain @ (np.log(data["y"][seen]) - p["Intercept"]),
        np.diag(joint[-12:, -12:] - gain @ joint[:-12, -12:]),
    )
    predicted = fit.predict(later)
    np.testing.assert_allclose(predicted["positive_mean"], np.exp(centre + variance / 2), rtol=1e-5)
    above = (1 - predicted["p_zero"]) * stats.norm.sf(np.log(2), centre, np.sqrt(variance))
    np.testing.assert_allclose(fit.exceedance(2, later)["probability"], above, rtol=1e-5)
    assert {"area_effect", "trend_effect", "zero_area_effect"} <= set(fit.effects().columns)


def test_totals_give_the_sum_that_will_occur():
    fit, rows = build("lognormal").fit(), DATA.head(60).assign(half=[0, 1] * 30)
    sums = fit.posterior.draws(rows, 40_000, seed=5).reshape(-1, 30, 2).sum(axis=1)
    for result in (fit, fit.bootstrap(50, seed=1), fit.posterior):
        totals = result.totals("half", rows, level=0.9, threshold=100)
        np.testing.assert_allclose(totals["probability"], np.mean(sums > 100, axis=0), atol=0.03)
        np.testing.assert_allclose(
            totals[["amount_lower", "amount_upper"]].T, np.quantile(sums, [0.05, 0.95], 0), rtol=0.04
        )
    assert (totals["amount_upper"] > totals["upper"]).all()
    np.testing.assert_allclose(totals["mean"], sums.mean(axis=0), rtol=0.01)


def test_a_mean_that_is_absent_or_far_out_is_flagged():
    generator = np.random.default_rng(0)
    heavy = DATA.assign(y=(DATA["y"] > 0) * scipy_law(0, 1.5, -1.2).rvs(len(DATA), generator))
    with pytest.warns(cz.FitWarning, match="the mean does not exist, as sigma"):
        fit = cz.Hurdle("y ~ 1", heavy, family="gengamma").fit()
    with pytest.warns(cz.FitWarning, match="mean does not exist in rows"):
        boot = fit.bootstrap(30, seed=1)
    assert (
        np.isinf(boot.predict()["mean"]).all()
        and boot.predict()["mse"].isna().all()
        and boot.params.notna().all(axis=None)
    )
    assert np.isfinite(fit.interval()["upper"]).all() and "does not exist" in " ".join(fit.summary().notes)
    with pytest.warns(cz.FitWarning, match="% of the mean comes from amounts beyond"):
        cz.Hurdle("y ~ 1", DATA.assign(y=DATA["y"] ** 3), family="lognormal").fit()


def test_a_category_without_positive_amounts_or_without_zeros():
    data = DATA.assign(year=np.where(DATA["g"] < 3, 2005, 2003 + DATA["g"] % 2))
    with pytest.raises(cz.InputError, match="'year' has no row with a positive amount for 2005"):
        cz.Hurdle("y ~ C(year)", data.assign(y=data["y"] * (data["year"] < 2005)))
    for amounts in (data["y"] * (data["year"] < 2005), data["y"] + (data["year"] == 2005)):
        fit = cz.Hurdle("y ~ 1", data.assign(y=amounts), zero="~ C(year)").fit()
        zeros = (data["y"] == 0).groupby(data["year"]).agg(["mean", "size"]).loc[2003]
        assert fit.status == "boundary" and fit.at_boundary == ["zero.C(year)[T.2005]"]
        assert fit.se["zero.Intercept"] == pytest.approx(
            (zeros["size"] * zeros["mean"] * (1 - zeros["mean"])) ** -0.5, rel=1e-4
        )


def test_a_list_of_groups_is_one_effect():
    data = DATA.assign(a=DATA["g"] % 5, b=DATA["g"] // 5)
    listed = cz.Hurdle("y ~ x", data, family="lognormal", group=["a", "b"], zero_group=None).fit()
    assert listed.params["sd_group"] == pytest.approx(
        cz.Hurdle("y ~ x + (1 | a:b)", data, family="lognormal").fit().params["sd_a:b"]
    )
    assert "write (1 | a) + (1 | b)" in " ".join(listed.summary().notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "weibull"}, "Choose from 'gamma'"),
        ({"area_effect": "bym2"}, "needs the areas' ids"),
        ({"area": "g", "area_effect": "bym2"}, "needs neighbours"),
        ({"area": "g"}, "same groups as the area effect"),
        ({"trend_effect": "rw1"}, "needs periods"),
        ({"weights": "x"}, "'x' is negative"),
        ({"data": DATA.assign(size=0.0)}, "positive without any exposure"),
        ({"dispersion": "~ (1 | g)"}, "needs no '|'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(cz.InputError, match=message):
        build(**{"family": "gamma"} | options)


def test_the_best_family_expects_the_cods_largest_catches():
    fits = {
        family: cz.Hurdle(
            "density ~ log_depth", external("pcod.csv"), family=family, zero="~ log_depth", group="year"
        ).fit()
        for family in ("gamma", "lognormal", "gengamma")
    }
    assert fits["gengamma"].loglik >= max(fits["gamma"].loglik, fits["lognormal"].loglik)
    observed, expected = tail_counts(min(fits.values(), key=lambda fit: fit.aic))
    assert 1 / 1.5 < expected / observed < 1.5
    largest = np.sum(fits["gamma"].problem.values > 1000)
    light, heavy = (fits[family].exceedance(1000)["probability"].sum() for family in ("gamma", "lognormal"))
    assert light < largest / 1.5 < heavy < 1.5 * largest


def test_the_command_takes_the_wider_model(tmp_path):
    DATA.assign(half=DATA["g"] % 2).to_csv(tmp_path / "rows.csv", index=False)
    words = ["gamma", tmp_path / "rows.csv", "--formula", "y ~ x + (1 | g)", "--zero", "~ x", "--family", "lognormal"]
    words += ["--exposure", "size", "--totals", "half", "--total-threshold", 2000, "--out", tmp_path / "out"]
    assert main(list(map(str, words))) == 0
    expected = cz.load(tmp_path / "out" / "result.countzoo").totals("half", threshold=2000)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "totals.csv"), expected)
