"""Spatial effects, trends, strata and further groups against dense algebra, and the wider reference fits."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, optimize

import countzoo as cz
from countzoo.inference.latent.estimation import Start, evaluated
from countzoo.inference.latent.program import with_penalised
from countzoo.models.mixed.extension import extended_draws
from tests.area import maps
from tests.area.support import dense_laplace, fires_model, nc_model
from tests.reference import assert_agrees_outside, external

pytestmark = pytest.mark.slow

KINDS = {
    "icar rw2": {"area_effect": "icar", "trend_effect": "rw2"},
    "bym2 ar1": {"area_effect": "bym2", "time_effect": "ar1"},
    "leroux iid rw1": {"area_effect": "leroux", "time_effect": "iid", "trend_effect": "rw1"},
    "ar1_space": {"area_effect": None, "time_effect": "ar1_space"},
    "bym2 ar1_space ar1": {"area_effect": "bym2", "time_effect": "ar1_space", "trend_effect": "ar1"},
    "iid trend": {"area_effect": None, "trend_effect": "iid"},
}
WIDER = [
    *("glasgow_nb", "glasgow_trend", "penn_strata", "income_binomial", "scotland_icar", "scotland_bym2"),
    *("scotland_leroux", "scotland_islands_bym2", "georgia_suppressed", "georgia_bym2"),
]


def log_likelihood(model):
    own, theta = model.problem.own, model.problem.parameters.to_inner(maps.own_params(model))
    latent, data = own.latent, own.data
    return latent.likelihood.constant(data) - evaluated(latent, data, Start.at(latent, theta)).value


@pytest.mark.filterwarnings("ignore:Areas without neighbours")
@pytest.mark.parametrize("name", WIDER)
@pytest.mark.reference
def test_agrees_with_the_wider_references(name):
    assert_agrees_outside(json.loads(external("wider.json").read_text())[name])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", KINDS)
def test_the_likelihood_is_that_of_the_defining_covariance(name):
    data = maps.table().sample(frac=0.9, random_state=1)
    expected = dense_laplace(data["y"].to_numpy(), maps.mean(data, **KINDS[name]), maps.covariance(data, **KINDS[name]))
    assert log_likelihood(maps.model(data=data, **KINDS[name])) == pytest.approx(expected[0], abs=1e-5)


@pytest.mark.usefixtures("x64")
def test_strata_share_their_effects_and_groups_add_their_own():
    data = maps.table(ages=3).sample(frac=0.9, random_state=1)
    model = maps.model("y ~ x + (1 | age) + (1 | region:age)", data, strata="age", **KINDS["bym2 ar1"])
    age, region = (np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("age", "region"))
    covariance = maps.covariance(data, **KINDS["bym2 ar1"]) + 0.3**2 * age + 0.25**2 * age * region
    expected = dense_laplace(data["y"].to_numpy(), maps.mean(data), covariance)[0]
    assert log_likelihood(model) == pytest.approx(expected, abs=1e-5)
    assert model.problem.parameters.names[-2:] == ["sd_age", "sd_region:age"]


@pytest.mark.usefixtures("x64")
@pytest.mark.filterwarnings("ignore:The graph has no area")
@pytest.mark.parametrize("name", KINDS)
def test_new_periods_and_areas_continue_the_fitted_process(name):
    """Draws of the fitted effects from their prior, carried on, must have the prior's covariance everywhere."""
    model, count = maps.model(**KINDS[name]), 20_000
    own, generator = model.problem.own, np.random.default_rng(0)
    rows = maps.table([2000] * ("ar1_space" not in name) + [2002, 2004, 2006, 2009], areas=13).query("area % 3 == 0")
    (target,) = model.problem.targets(rows)
    owns = own.latent.split(model.problem.parameters.to_inner(maps.own_params(model))).owns
    draws = {parameter: np.full(count, value) for parameter, value in maps.PARAMS.items()}
    total, direct = 0.0, 0.0
    for number, (term, wider, values) in enumerate(zip(own.latent.terms, target.latent.terms, owns, strict=True)):
        keys = jax.random.split(jax.random.key(number), count)
        known, fresh = (
            np.sqrt(values[0]) * np.asarray(jax.jit(jax.vmap(lambda key, e=effect, v=values: e.draw(key, v).T))(keys))
            for effect in (term.effect, wider.effect)
        )
        draws[term.effect.name] = known
        total += extended_draws(wider, target.grid, draws.get, generator).reshape(count, -1)[
            :, target.wanted.levels(target.latent, wider)
        ]
        direct += fresh.T.reshape(-1, count)[target.wanted.levels(target.latent, wider)].T
    expected = maps.covariance(rows, **KINDS[name])
    errors = np.sqrt((np.outer(*[np.diag(expected)] * 2) + expected**2) / count)
    for found in (total, direct):
        assert (np.abs(np.cov(found.T) - expected) < 4.5 * errors).all()


@pytest.mark.usefixtures("x64")
def test_penalised_priors_have_their_stated_chances():
    model = maps.model(**KINDS["bym2 ar1_space ar1"])
    priors, grid = with_penalised(model.problem.own.latent, {"rho_trend": dist.Uniform(0, 1)}), np.linspace(0, 1, 20001)
    assert isinstance(priors["rho_trend"], dist.Uniform)
    # On this map a prior that is uniform in the distance already has more than half its mass below 0.5.
    eigenvalues = np.linalg.eigvalsh(maps.laplacian())[3:]
    variances = (1 / (rho * eigenvalues + 1 - rho) for rho in (0.5, 1.0))
    half, whole = (np.sqrt(np.log(own.mean()) - np.log(own).mean()) for own in variances)
    for name, chance in {"share_space": 2 / 3, "rho_time_space": half / whole, "rho_time": 0.25}.items():
        density = np.exp(priors[name].log_prob(grid))
        assert integrate.trapezoid(density[:10001], grid[:10001]) == pytest.approx(chance, abs=0.01), name
        draws = priors[name].sample(jax.random.key(0), (20_000,))
        assert np.mean((draws > 0) & (draws < 0.5)) == pytest.approx(chance, abs=0.015), name
    # The log density is linear in the distance from independent effects, once that is changed to.
    values, shares = np.linalg.eigvalsh(maps.icar())[2:], np.linspace(0.1, 0.9, 81)
    mixed = 1 + np.outer(shares, values - 1)
    distance = np.sqrt(np.sum(mixed - 1 - np.log(mixed), axis=1))
    heights = (priors["share_space"].log_prob(shares) - np.log(np.gradient(distance, shares)))[1:-1]
    assert np.abs(np.polyval(np.polyfit(distance[1:-1], heights, 1), distance[1:-1]) - heights).max() < 0.01


def test_reml_maximises_the_likelihood_with_the_coefficients_integrated_out():
    data = cz.load_example("nc_sids").head(40)
    model, design = (
        nc_model(data, "deaths ~ nonwhite + I(nonwhite**2)"),
        np.vander(data["nonwhite"], 3, increasing=True),
    )
    plain, restricted = model.fit(), model.fit("reml")
    counts, offset = data["deaths"].to_numpy(), data["births"] * np.exp(design @ plain.params.to_numpy()[:3])

    def loss(deviation):
        return -dense_laplace(counts, offset.to_numpy(), deviation**2 * np.eye(40) + 1e4 * design @ design.T)[0]

    expected = optimize.minimize_scalar(loss, bounds=(0.01, 1)).x
    assert restricted.params["sd_area"] == pytest.approx(expected, abs=0.1 * (expected - plain.params["sd_area"]))
    assert restricted.loglik < plain.loglik and restricted.status == "converged" and restricted.se.notna().all()
    assert restricted.bootstrap(50, seed=1).params.notna().all(axis=None)
    with pytest.raises(cz.InputError, match="'reml' gives none"):
        cz.lr_test(nc_model(data, "deaths ~ 1").fit("reml"), restricted)


def test_reml_raises_the_spatial_correlation():
    model = fires_model(area_effect="sar", time_effect="iid")
    assert model.fit("reml").params["rho_space"] > model.fit().params["rho_space"] + 0.02


@pytest.mark.filterwarnings("ignore:Areas without neighbours")
def test_a_correlation_near_its_limit_is_named():
    options = {"area": "id", "exposure": "E", "area_effect": "sar", "graph": external("scotland_islands.gal")}
    with pytest.warns(cz.FitWarning, match=r"rho_space is 0\.93.*rests on the islands.*profile\(\).*bym2"):
        fit = cz.AreaModel("y ~ aff", external("scotland.csv"), **options).fit()
    assert "near its limit" in " ".join(fit.summary().notes)


def test_inverse_distances_leave_the_correlation_poorly_determined():
    graph = cz.read_graph(cz.load_example("nc_sids_map"), "fips", rule="distance")
    with pytest.warns(cz.FitWarning, match="Wald interval and p-value of rho_space do not hold"):
        fit = nc_model(formula="deaths ~ 1", area_effect="sar", graph=graph).fit()
    assert fit.summary().loc["rho_space", "p_value"] < 0.001 and fit.profile("rho_space")["lower"].item() < 0.1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"trend_effect": "rw1", "time": None}, "trend_effect='rw1' needs periods"),
        ("y ~ x", {"area_effect": "bym2", "graph": None}, "'bym2' needs neighbours"),
        ("y ~ x", {"time_effect": "ar1_space", "graph": None}, "'ar1_space' needs neighbours"),
        ("y ~ x", {"area_effect": "bym"}, "Did you mean 'bym2'"),
        ("y ~ x", {"trend_effect": "rw2", "data": maps.table([1, 2])}, "at least 3 periods"),
        ("y ~ x + (1 | area)", {}, "the model's own area effect"),
        ("y ~ x + (1 | year)", {"trend_effect": "iid"}, r"\(1 \| year\) has the same groups as the trend"),
        ("y ~ x + (1 | age)", {}, "single group"),
        ("y ~ x + (x | region)", {}, "no random slopes"),
        ("y ~ x + (1 | regoin)", {}, "Did you mean 'region'"),
        ("y ~ x + (1 | region) + (1|region)", {}, "same effect twice"),
        ("y ~ x", {"data": maps.table(ages=2)}, r"area=0, year=2001.*strata=.*expected_counts"),
        ("y ~ x", {"data": maps.table(ages=2), "strata": "region"}, "'area' and 'year' and 'region' occurs more"),
        ("y ~ x", {"strata": "year"}, "name 'year' twice"),
    ],
)
def test_effects_that_cannot_be_fitted_are_refused(formula, options, message):
    with pytest.raises(cz.InputError, match=message):
        maps.model(formula, **options)


def test_the_thesis_methods_refuse_other_models():
    model = maps.model(trend_effect="iid")
    with pytest.raises(cz.InputError, match="the thesis's effects"):
        model.fit("moments")
    with pytest.raises(cz.InputError, match="before the first fitted period"):
        maps.model(**KINDS["ar1_space"]).problem.targets(maps.table([2000]))


def test_a_second_order_walk_gets_a_slope_unless_the_formula_has_one():
    for formula, names in (("y ~ x", ["Intercept", "x", "trend_slope"]), ("y ~ year", ["Intercept", "year"])):
        assert maps.model(formula, trend_effect="rw2").problem.design.names == names


def test_nested_groups_are_read_as_in_lme4():
    data = maps.table(ages=2).rename(columns={"age": "age.group"})
    model = maps.model("y ~ (1 | region/age.group) + x - 1", data, strata="age.group")
    assert model.problem.parameters.names == ["x", "sd_area", "sd_region", "sd_region:age.group"]
    shuffled = model.replaced(data=data.sample(frac=1, random_state=0))
    params = dict.fromkeys(model.problem.parameters.names, 0.3)
    pd.testing.assert_frame_equal(shuffled.simulate(params, seed=1).sort_index(), model.simulate(params, seed=1))
