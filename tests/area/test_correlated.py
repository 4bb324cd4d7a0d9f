"""Chapters 3 to 5 against dense computations."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import countzoo as cz
from countzoo.inference.latent.estimation import Start, evaluated
from countzoo.inference.latent.simulation import simulate
from countzoo.inference.running.runtime import keys
from countzoo.likelihoods.families.poisson import Poisson
from tests.area.support import dense_covariances, dense_laplace, fires_model, fixed, integrated, nc_model

# A-B-C, D-E and the island F; G has no data. Years are unevenly spaced and the panel is unbalanced.
NEIGHBOURS = {"A": ["B"], "B": ["A", "C"], "C": ["B", "G"], "D": ["E"], "E": ["D"], "F": [], "G": ["C"]}
WEIGHTS = np.array([[other in NEIGHBOURS[area] for other in NEIGHBOURS] for area in NEIGHBOURS], float)
TINY = pd.DataFrame(
    {
        "area": list("AAABBCCCDDDEFF"),
        "year": [1, 2, 5, 1, 5, 1, 2, 5, 1, 2, 5, 2, 1, 2],
        "count": [0, 1, 0, 3, 0, 2, 5, 1, 0, 0, 0, 1, 7, 2],
    }
)
PARAMS = {"Intercept": 0.1, "sd_area": 0.5, "rho_space": 0.6, "sd_time": 0.45, "rho_time": 0.6}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Areas without neighbours")]


def tiny_model(area_effect="sar", time_effect="ar1"):
    effects = {"area_effect": area_effect, "time_effect": time_effect}
    graph = NEIGHBOURS if effects["area_effect"] == "sar" else None
    return cz.AreaPoisson("count ~ 1", TINY, area="area", time="year", graph=graph, **effects)


def covariances(rows, params):
    return dense_covariances([ord(area) - ord("A") for area in rows["area"]], rows["year"], params, WEIGHTS)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("changes", [{}, {"rho_time": -0.8, "rho_space": -0.5}, {"rho_time": 0.0}, {"sd_area": 1e-3}])
def test_likelihood_and_gradient_equal_the_dense_ones(changes):
    model = tiny_model()

    def dense(theta):
        params = dict(zip(PARAMS, model.problem.parameters.to_user(theta), strict=True))
        return dense_laplace(TINY["count"].to_numpy(), np.exp(theta[0]), sum(covariances(TINY, params)))[0]

    own, theta = model.problem.own, model.problem.parameters.to_inner(PARAMS | changes)
    found = evaluated(own.latent, own.data, Start.at(own.latent, theta))
    assert Poisson().constant(own.data) - found.value == pytest.approx(dense(theta), abs=1e-7)
    np.testing.assert_allclose(-found.gradient, optimize.approx_fprime(theta, dense, 1e-7), atol=2e-4)


@pytest.mark.parametrize("effects", [("sar", "ar1"), ("sar", None), ("iid", "iid"), (None, "ar1")])
def test_best_predictors_are_within_one_percent_of_importance_sampling(effects):
    model = tiny_model(*effects)
    params = {name: PARAMS[name] for name in model.problem.parameters.names}
    by_area, by_time = covariances(TINY, params)
    counts, mean = TINY["count"].to_numpy(), np.exp(0.1)
    _, root, mode, curvature = dense_laplace(counts, mean, by_area + by_time)
    proposal = stats.multivariate_t(mode, np.linalg.inv(curvature), df=20, seed=1)
    z = proposal.rvs(400_000)
    u = z @ root.T
    weights = special.softmax(u @ counts - mean * np.exp(u).sum(axis=1) - (z**2).sum(axis=1) / 2 - proposal.logpdf(z))
    fit = fixed(model, params)
    np.testing.assert_allclose(fit.predict()["mean"], mean * weights @ np.exp(u), rtol=0.01)
    pulled = np.linalg.pinv(by_area + by_time, rcond=1e-10) @ (weights @ u)
    for name, column in fit.effects().drop(columns=["area", "year"]).items():
        np.testing.assert_allclose(column, (by_area if name == "area_effect" else by_time) @ pulled, atol=0.005)


def test_the_marginal_approximation_uses_each_areas_own_counts():
    params = {name: PARAMS[name] for name in ("Intercept", "sd_area", "rho_space")}
    deviations = np.sqrt(np.diag(covariances(TINY, params)[0]))
    totals, means = (
        TINY.groupby("area")["count"].transform("sum"),
        np.exp(0.1) * TINY.groupby("area")["count"].transform("size"),
    )
    expected = [integrated(*row, np.exp) / integrated(*row) for row in zip(totals, means, deviations, strict=True)]
    predicted = fixed(tiny_model("sar", None), params).predict(kind="ebp_marginal")
    np.testing.assert_allclose(predicted["mean"], np.exp(0.1) * np.array(expected), rtol=1e-6)


@pytest.mark.usefixtures("x64")
def test_simulated_effects_have_the_models_covariance():
    model = tiny_model()
    own = model.problem.own
    theta = model.problem.parameters.to_inner(PARAMS)
    drawn = jax.vmap(lambda key: simulate(key, theta, own.latent, own.data.size)[1])(keys(0, 50_000))
    effects = np.asarray(drawn)[:, own.rows.period, own.rows.area]
    np.testing.assert_allclose(np.cov(effects.T), sum(covariances(TINY, PARAMS)), atol=0.035)


def test_islands_are_named_and_areas_without_data_borrow_from_neighbours():
    with pytest.warns(cz.FitWarning, match="without neighbours .* 'F'"):
        model = tiny_model()
    fit = fixed(model, PARAMS)
    assert "'F'" in repr(fit.summary())
    effects = fit.effects(TINY.assign(area=TINY["area"].replace("A", "G")))
    assert effects["area_effect"][0] > 0.2 * effects["area_effect"][5] > 0


def test_forecasts_decay_by_rho_and_their_variance_grows(fires):
    fit = fires_model().fit()
    sd, rho = fit.params[["sd_time", "rho_time"]]
    future = fires[fires["area"] == "u001"].assign(year=np.arange(2007, 2017))
    effects = fit.effects(future)["time_effect"].to_numpy()
    np.testing.assert_allclose(effects, effects[0] * rho ** np.arange(10), rtol=1e-6)
    variance = 2 * np.log(fit.predict(future)["mean"] / fit.predict(future, "plugin")["mean"]).to_numpy()
    assert (np.diff(variance) > 0).all()
    assert sd**2 < variance[1] < variance[-1] < sd**2 / (1 - rho**2) + fit.params["sd_area"] ** 2


def test_correlation_follows_real_distance_and_natural_order(fires):
    gone = fires["year"].isin([2002, 2003])
    blanked = fires_model(fires.assign(fires=fires["fires"].mask(gone))).fit()
    # Two far-off empty periods keep the shape of the grid, and change nothing.
    removed = fires.assign(fires=fires["fires"].mask(gone), year=fires["year"] + 20 * gone)
    labelled = removed.assign(year="t" + (removed["year"] - 1997).astype(str)).sample(frac=1, random_state=1)
    for data in (removed, labelled):
        with pytest.warns(cz.FitWarning, match="only 10 of its 26 periods"):
            fit = fires_model(data).fit()
        assert fit.loglik == pytest.approx(blanked.loglik, abs=1e-6)
        np.testing.assert_allclose(fit.params, blanked.params, atol=1e-4)


def test_order_of_rows_and_graph_and_form_of_ids_do_not_matter(nc):
    graph = cz.read_graph(cz.load_example("nc_sids_graph"))
    fit = nc_model(area_effect="sar", graph=graph).fit()
    order = np.random.default_rng(0).permutation(100)
    shuffled = nc.sample(frac=1, random_state=2).astype({"fips": float})
    other = nc_model(
        shuffled, area_effect="sar", graph=(graph.weights[order][:, order] / 3, "0" + graph.ids[order])
    ).fit()
    np.testing.assert_allclose(other.params, fit.params, atol=1e-5)
    np.testing.assert_allclose(other.predict()["rate"], fit.predict()["rate"][shuffled.index], rtol=1e-5)


def test_a_vanishing_spatial_effect_is_a_boundary(nc):
    data = nc.assign(deaths=np.round(nc["births"] * 0.002))
    fit = nc_model(data, area_effect="sar", graph=cz.load_example("nc_sids_graph")).fit()
    assert (fit.status, fit.at_boundary) == ("boundary", ["sd_area", "rho_space"])
    assert fit.params[["sd_area", "rho_space"]].tolist() == [0, 0] and fit.se[:2].notna().all()


def test_bootstrap_and_test_of_a_correlated_model():
    fit = fires_model().fit()
    boot = fit.bootstrap(200, seed=1)
    assert boot.status.isin(["converged", "boundary"]).all()
    np.testing.assert_allclose(boot.summary()["se"].drop("sd_area"), fit.se.drop("sd_area"), rtol=0.25)
    # A rate's error is below that of the count alone, but near it where counts are large.
    assert 0.5 < boot.predict()["mse"].mean() / fit.simulate(seed=0)["fires"].mean() < 1.1
    assert fit.test("rho_time", 99, seed=1)["p_value"] == 0.01


def test_moment_estimates_solve_the_dense_equations(fires):
    truth = {
        "Intercept": -4,
        "elevation": 0.5,
        "forest": 0,
        "sd_area": 0.5,
        "rho_space": 0.5,
        "sd_time": 0.3,
        "rho_time": 0.3,
    }
    fires = fires_model(area_effect="sar").simulate(truth, seed=0)
    fit = fires_model(fires, area_effect="sar").fit("moments")
    graph, areas = cz.read_graph(cz.load_example("fires_panel_graph")), pd.factorize(fires["area"], sort=True)[0]
    covariance = sum(dense_covariances(areas, fires["year"], fit.params, graph.weights.toarray()))
    design, counts = np.c_[np.ones(630), fires[["elevation", "forest"]]], fires["fires"].to_numpy()
    mean = fires["km2"].to_numpy() * np.exp(design @ fit.params[:3] + np.diag(covariance) / 2)
    excess = np.outer(mean, mean) * np.exp(covariance) + np.diag(mean) - np.outer(counts, counts)
    same, lag = areas == areas[:, None], np.subtract.outer(*[fires["year"].to_numpy()] * 2)
    assert fit.status == "converged"
    np.testing.assert_allclose(mean @ design, counts @ design)
    for pairs in (same, same & (lag == 0), same & (lag == 1)):
        assert excess[pairs].sum() == pytest.approx(0, abs=1e-7 * counts @ counts)


def test_both_moment_options_for_rho(nc):
    graph = cz.read_graph(cz.load_example("nc_sids_graph"))
    residuals = nc_model(area_effect=None).fit().residuals().to_numpy()[np.argsort(nc["fips"])]
    centred, weights = residuals - residuals.mean(), graph.weights.toarray()
    moran = centred @ (weights / weights.sum(axis=1, keepdims=True)) @ centred / (centred @ centred)
    assert nc_model(area_effect=None).fit().moran(graph)["statistic"] == pytest.approx(moran, rel=1e-4)
    # The table runs from north to south, so this is a smooth trend over the map.
    data = nc.assign(births=5000, deaths=np.round(20 * np.exp(np.arange(100) / 50)))
    plain, spatial = nc_model(data, area_effect=None).fit(), nc_model(data, area_effect="sar", graph=graph)
    assert plain.moran(graph)["p_value"] < 0.01
    assert spatial.fit("moments").params["rho_space"] == pytest.approx(plain.moran(graph)["statistic"], rel=1e-4)
    # With an intercept, the equation for rho has no root.
    assert "rho_space" in spatial.fit("moments", rho="equations").at_boundary
