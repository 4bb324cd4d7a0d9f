"""Programs on new rows, effects as building blocks, and the sampler's coordinates."""

import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from numpyro.infer.util import constrain_fn, initialize_model, log_density
from scipy import linalg, stats

import countzoo as cz
from countzoo.inference.samplers import preconditioning, splitmix
from countzoo.likelihoods import LogPoisson
from countzoo.models.area.posterior import AreaPosterior
from tests.families import FAMILIES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore:.*(without neighbours|as an island)"),
]
KEY = jax.random.key(0)
AREAS, YEARS = list("abcdef"), [2001, 2002, 2004, 2005, 2006]
# A chain of three, a pair and an island.
WEIGHTS = linalg.block_diag([[0, 1, 0], [1, 0, 1], [0, 1, 0]], [[0, 1], [1, 0]], 0).astype(float)
PANEL = pd.MultiIndex.from_product([AREAS, YEARS], names=["area", "year"]).to_frame(index=False)
PANEL = PANEL.assign(n=np.random.default_rng(0).poisson(20, 30), x=np.arange(30) % 7, size=10.0, g=np.arange(30) % 4)
PLACES = {"area": "area", "time": "year", "graph": (WEIGHTS, AREAS)}
EFFECTS = [
    {"area_effect": "bym2", "trend_effect": "rw1", "time_effect": None},
    {"area_effect": "leroux", "trend_effect": "rw2", "time_effect": "ar1"},
    {"area_effect": "sar", "trend_effect": "ar1", "time_effect": "ar1_space"},
    {"area_effect": "icar", "trend_effect": "iid", "time_effect": "iid"},
]
every_effect = pytest.mark.parametrize("effects", EFFECTS, ids=lambda kinds: "-".join(map(str, kinds.values())))


def area_model(effects):
    return cz.AreaModel("n ~ x + (1 | g)", PANEL, exposure="size", **PLACES, **effects)


def sites(program, **options):
    def run():
        traced = handlers.trace(handlers.seed(program, 0)).get_trace(**options)
        return {name: site["value"] for name, site in traced.items() if site["type"] in ("sample", "deterministic")}

    return jax.device_get(jax.jit(run)())


def repeated(values, count):
    return {name: np.broadcast_to(value, (count, *np.shape(value))) for name, value in values.items()}


def predicted(program, draws):
    return jax.device_get(jax.jit(lambda: Predictive(program, draws)(KEY, observe=False))())


@every_effect
def test_effects_are_those_of_the_area_model(effects):
    model, block = area_model(effects), cz.Effects(PANEL, groups="g", **PLACES, **effects)
    point = sites(model.program)
    slope = point["trend_slope"] * (PANEL["year"] - 2003.5) if "trend_slope" in point else 0
    fixed = np.asarray(np.log(10) + point["Intercept"] + point["x"] * PANEL["x"] + slope)

    def own():
        numpyro.sample("response", LogPoisson(fixed + block.sample(20.0)), obs=PANEL["n"].to_numpy())

    def without_coefficients(program):
        hidden = handlers.block(handlers.substitute(program, point), hide=["Intercept", "x", "trend_slope"])
        return float(jax.jit(lambda: log_density(hidden, (), {}, {})[0])())

    assert without_coefficients(own) == pytest.approx(without_coefficients(model.program), rel=1e-9)


def test_an_intrinsic_effect_has_its_density_within_its_constraints():
    block = cz.Effects(PANEL, area="area", graph=PLACES["graph"], area_effect="icar", prefix="mine.")
    with handlers.seed(rng_seed=0), handlers.condition(data={"mine.sd_area": 0.7}), handlers.trace() as traced:
        by_row = block.sample()
    law, value = traced["mine.area_effect"]["fn"], traced["mine.area_effect"]["value"]
    parts = [np.linalg.pinv(np.diag(own.sum(axis=1)) - own) for own in (WEIGHTS[:3, :3], WEIGHTS[3:5, 3:5])]
    covariance = 0.49 * linalg.block_diag(*(own / stats.gmean(np.diag(own)) for own in parts), 1)
    assert law.log_prob(value) == pytest.approx(
        stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(value)
    )
    np.testing.assert_array_equal(by_row, np.repeat(value, len(YEARS)))
    transform = biject_to(law.support)
    basis = np.asarray(transform(np.eye(4)))
    np.testing.assert_allclose(basis.T @ basis, covariance @ np.linalg.pinv(covariance), atol=1e-12)
    np.testing.assert_allclose(transform.inv(basis), np.eye(4), atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"area": "area"}, "no effect"),
        ({"area_effect": "iid"}, "area="),
        ({"area": "area", "area_effect": "bym2"}, "graph="),
        ({"groups": "absent"}, "absent"),
        ({"groups": "g", "priors": {"sd_area": dist.HalfNormal()}}, "sd_g"),
    ],
)
def test_effects_refuse_what_they_cannot_build(arguments, message):
    with pytest.raises(cz.InputError, match=message):
        cz.Effects(PANEL, **arguments)


@every_effect
def test_new_levels_follow_the_same_law_as_in_predictions(effects):
    model = area_model(effects)
    rows = pd.DataFrame({"area": list("aabfz"), "year": [2003, 2008, 2002, 2007, 2005], "g": [0, 1, 9, 2, 3]})
    rows = rows.assign(x=2.0, size=1e9)
    point = sites(model.program) | {"Intercept": 0.0, "x": 0.1}
    point |= dict.fromkeys(model.problem.parameters.scalars, 0.5) | {"trend_slope": 0.1}
    point = {name: value for name, value in point.items() if name != "response"}
    # So large an exposure leaves the counts a relative noise of 3e-5.
    draws = repeated(point, 4000)
    posterior = AreaPosterior(model, 1, {}, {"posterior": repeated(draws, 1)})
    found = np.log(predicted(model.program_for(rows), draws)["response"] / 1e9)
    expected = np.log(posterior.rate_draws(rows))
    assert (np.abs(found.mean(axis=0) - expected.mean(axis=0)) < 0.1 * expected.std(axis=0) + 1e-4).all()
    np.testing.assert_allclose(np.cov(found.T), np.cov(expected.T), atol=0.1 * expected.var(axis=0).max())
    np.testing.assert_allclose(found.std(axis=0), expected.std(axis=0), rtol=0.07, atol=1e-4)


@pytest.mark.parametrize("name", ["area", "gamma"])
def test_some_of_the_fitted_rows_keep_their_likelihood(name):
    data = FAMILIES[name].tables["data"].assign(effort=lambda table: 1 + np.arange(len(table)) % 3)
    model, rows = FAMILIES[name].build(data=data, exposure="effort"), [40, 3, 17]
    draws = repeated({site: value for site, value in sites(model.program).items() if site != "response"}, 2)
    found = log_likelihood(model.program_for(data.iloc[rows]), draws)["response"]
    np.testing.assert_allclose(found, log_likelihood(model.program, draws)["response"][:, rows])
    with pytest.raises(cz.InputError, match="every row, or in none"):
        model.program_for(data.assign(**{model.problem.response: data[model.problem.response].where(data.index > 0)}))


def test_a_series_goes_on_from_its_counts():
    data = FAMILIES["arma"].tables["data"]
    whole, start = (FAMILIES["arma"].build(data=own) for own in (data, data[:-5]))
    fit = start.fit()
    draws, program = repeated(fit.params.to_dict(), 20_000), start.program_for(data[-5:])
    first = {name: values[:2] for name, values in draws.items()}
    np.testing.assert_allclose(
        log_likelihood(program, first)["response"], log_likelihood(whole.program, first)["response"][:, -5:]
    )
    counts = predicted(start.program_for(data[-5:].drop(columns="cases")), draws)["response"][:, 0]
    assert abs(counts.mean() - fit.predict(data[-5:-4])["mean"].item()) < 4 * stats.sem(counts)
    with pytest.raises(cz.InputError, match="one row for each period"):
        start.program_for(data[-3:])


def test_a_surface_gives_counts_for_other_cells():
    model, cells = FAMILIES["composite"].build(), FAMILIES["composite"].tables["cells"]
    point = {name: value for name, value in sites(model.program).items() if name != "response"}

    def means(program):
        return handlers.trace(handlers.substitute(handlers.seed(program, 0), point)).get_trace()["response"]["fn"]

    fine = pd.Series(jax.jit(lambda: means(model.program_for(cells)).mean)()).groupby(cells["unit"], sort=False).sum()
    np.testing.assert_allclose(fine, jax.jit(lambda: means(model.program).rate)())
    with pytest.raises(cz.InputError, match="replaced"):
        FAMILIES["synthesis"].build().program_for(cells)


def test_conditioning_holds_in_the_samplers_coordinates():
    program = cz.reparameterised(handlers.condition(area_model(EFFECTS[0]).program, {"x": 0.25}))
    values = sites(program)
    assert (
        values["x"] == 0.25 and "x.inner" not in values and {"Intercept.inner", "spatial_effect.inner"} <= set(values)
    )
    assert values["spatial_effect"][:3].sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("told_apart", [True, False])
def test_plain_mcmc_reports_the_values_whose_density_it_took(told_apart, monkeypatch):
    assert preconditioning._guides_are_told_apart()
    monkeypatch.setattr(preconditioning, "_guides_are_told_apart", lambda: told_apart)
    program = FAMILIES["area"].build().program

    @jax.jit
    def both():
        start, potential, report, _ = initialize_model(KEY, program)
        flat, unravel = jax.flatten_util.ravel_pytree(start.z)
        jacobian = jax.jacfwd(lambda z: jax.flatten_util.ravel_pytree(report(unravel(z)))[0])(flat)
        return -potential(start.z), log_density(program, (), {}, report(start.z))[0], jacobian

    moved, plain, jacobian = both()
    assert moved == pytest.approx(plain + np.linalg.slogdet(jacobian)[1])


def test_coordinates_stay_fixed_where_sites_are_enumerated():
    """NumPyro then takes the density under `infer_config`, and reports draws under `seed`."""
    program, free = FAMILIES["area"].build().program, {"Intercept": 0.3, "nonwhite": 1.0, "sd_area": -1.0}
    wrapped = handlers.infer_config(program, lambda site: {}), handlers.seed(program, 0), program
    point = free | {"area_effect": np.ones(100)}
    enumerated, seeded, plain = jax.jit(lambda: [constrain_fn(one, (), {}, point)["area_effect"] for one in wrapped])()
    assert np.array_equal(enumerated, seeded) and not np.allclose(plain, seeded)


def test_plain_nuts_on_a_series_moves_in_single_precision():
    model = FAMILIES["arma"].build()
    fit = model.fit()
    with jax.enable_x64(False):
        chains = MCMC(
            NUTS(model.program),
            num_warmup=200,
            num_samples=200,
            num_chains=6,
            chain_method="vectorized",
            progress_bar=False,
        )
        chains.run(KEY)
    slopes = np.asarray(chains.get_samples(group_by_chain=True)["ar1"])
    np.testing.assert_allclose(slopes.mean(axis=1), fit.params["ar1"], atol=0.05)
    np.testing.assert_allclose(slopes.std(axis=1), slopes.std(), rtol=0.4)


@pytest.mark.filterwarnings("ignore::countzoo.FitWarning")
def test_the_users_choice_of_generator_changes_nothing():
    model = FAMILIES["arma"].build()

    def results():
        fit = model.fit()
        return (
            model.sample(10, 20, 2, seed=1).params,
            fit.bootstrap(20, seed=1).params,
            fit.residuals("quantile", seed=1).to_frame(),
        )

    expected = results()
    jax.config.update("jax_default_prng_impl", "rbg")
    try:
        for found, own in zip(results(), expected, strict=True):
            pd.testing.assert_frame_equal(found, own)
    finally:
        jax.config.update("jax_default_prng_impl", "threefry2x32")


def test_the_gibbs_samplers_keys_do_without_jax_extend(monkeypatch):
    assert splitmix._implementation() != "threefry2x32"
    monkeypatch.setitem(sys.modules, "jax.extend.random", None)
    monkeypatch.setattr(splitmix, "_implementation", splitmix._implementation.__wrapped__)
    key = jax.jit(lambda raw: splitmix.splitmix_key(raw))(np.array([1, 2], np.uint32))
    assert "threefry" in str(jax.random.key_impl(key))
    assert stats.kstest(jax.random.normal(key, (2000,)), "norm").pvalue > 1e-3


@pytest.mark.filterwarnings("ignore::countzoo.FitWarning")
def test_periods_and_tuples_are_saved_as_text(tmp_path):
    data = PANEL.assign(year=pd.PeriodIndex(PANEL["year"].astype(str), freq="Y"), amount=PANEL["n"] / 7)
    data.index = pd.MultiIndex.from_frame(data[["area", "year"]], names=["a", "b"])
    model = cz.Hurdle("amount ~ x", data, time="year", trend_effect="rw1")
    idata = model.sample(20, chains=1, seed=1, sampler="laplace").idata
    idata.to_netcdf(str(tmp_path / "draws.nc"))
    assert list(map(str, idata.posterior["period"].values)) == list(map(str, YEARS))
