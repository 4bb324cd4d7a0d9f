"""Chapter 2: estimators, predictors and analytic errors with one independent effect."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import countzoo as cz
from countzoo.models.area.analytic import row_terms
from tests.area.support import fixed, integrated, nc_model

TRUTH = {"Intercept": -5.0, "nonwhite": 1.5, "sd_area": 0.4}


@pytest.fixture(scope="module")
def dispersed():
    """Simulated counts on which the moment equations have a root and PQL does not collapse."""
    data = cz.load_example("nc_sids").assign(births=3000)
    return nc_model(data).simulate(TRUTH, seed=0)


def test_without_the_effect_it_is_a_poisson_regression(nc):
    fit = nc_model(area_effect=None).fit()
    glm = sm.GLM(nc["deaths"], sm.add_constant(nc["nonwhite"]), sm.families.Poisson(), exposure=nc["births"]).fit()
    np.testing.assert_allclose(
        [*fit.params, *fit.se, fit.loglik, fit.aic], [*glm.params, *glm.bse, glm.llf, glm.aic], rtol=1e-5
    )
    np.testing.assert_allclose(fit.residuals(), glm.resid_pearson, atol=1e-4)


def test_predictors_equal_their_integrals(fit, nc):
    synthetic = np.exp(fit.params["Intercept"] + fit.params["nonwhite"] * nc["nonwhite"])
    sd = fit.params["sd_area"]
    pairs = zip(nc["deaths"], nc["births"] * synthetic, strict=True)
    effects = np.array([integrated(*pair, sd, lambda u: u) / integrated(*pair, sd) for pair in pairs])
    np.testing.assert_allclose(fit.effects()["area_effect"], effects, atol=1e-8)
    np.testing.assert_allclose(fit.predict(kind="synthetic")["rate"], synthetic)
    np.testing.assert_allclose(fit.predict(kind="plugin")["rate"], synthetic * np.exp(effects))
    np.testing.assert_allclose(
        fit.predict(kind="ebp_monte_carlo", draws=40_000)["rate"], fit.predict()["rate"], rtol=0.02
    )


def test_moment_estimates_solve_the_equations(dispersed):
    fit = nc_model(dispersed).fit("moments")
    mean = dispersed["births"] * np.exp(
        fit.params["Intercept"] + fit.params["nonwhite"] * dispersed["nonwhite"] + fit.params["sd_area"] ** 2 / 2
    )
    counts, x = dispersed["deaths"], dispersed["nonwhite"]
    expected = [mean.sum(), mean @ x, np.sum(mean + mean**2 * np.exp(fit.params["sd_area"] ** 2))]
    np.testing.assert_allclose(expected, [counts.sum(), counts @ x, counts @ counts])
    assert fit.status == "converged"


def test_sandwich_equals_one_from_simulated_moments(dispersed):
    fit = nc_model(dispersed).fit("moments")
    x, generator = dispersed["nonwhite"].to_numpy(), np.random.default_rng(0)

    def moments(theta):
        mean = 3000 * np.exp(theta[0] + theta[1] * x + theta[2] ** 2 / 2)
        return np.array([mean.sum(), mean @ x, np.sum(mean + mean**2 * np.exp(theta[2] ** 2))])

    theta = fit.params.to_numpy()
    counts = generator.poisson(3000 * np.exp(theta[0] + theta[1] * x + theta[2] * generator.normal(size=(40_000, 100))))
    inverse = np.linalg.inv(optimize.approx_fprime(theta, moments))
    spread = np.cov([counts.sum(axis=1), counts @ x, (counts**2).sum(axis=1)])
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(inverse @ spread @ inverse.T)), rtol=0.03)


def test_pql_is_the_fixed_point_of_the_printed_update(dispersed):
    fit = nc_model(dispersed).fit("pql")
    design, counts = np.c_[np.ones(100), dispersed["nonwhite"]], dispersed["deaths"].to_numpy()
    point, sd = np.r_[-5.0, 1.5, np.zeros(100)], 0.4
    for _ in range(300):
        joint = np.c_[design, sd * np.eye(100)]
        mean, penalty = 3000 * np.exp(joint @ point), np.r_[0, 0, np.ones(100)]
        point += np.linalg.solve(
            (joint.T * mean) @ joint + np.diag(penalty), joint.T @ (counts - mean) - penalty * point
        )
        sd *= np.sqrt(np.mean(point[2:] ** 2))
    np.testing.assert_allclose(fit.params, [*point[:2], sd], rtol=1e-6)
    assert 0 < sd < nc_model(dispersed).fit().params["sd_area"]


def test_pql_reports_its_collapse_on_small_counts():
    fit = nc_model().fit("pql")
    assert (fit.status, fit.params["sd_area"], fit.at_boundary) == ("boundary", 0, ["sd_area"])


@pytest.mark.usefixtures("x64")
def test_risk_and_its_derivatives_equal_plain_sums_over_counts():
    def risk(linear, exposure, variance):
        counts, sd = np.arange(int(20 * exposure) + 40), np.sqrt(variance)
        grid = np.linspace(-9 * sd, 9 * sd, 1201)
        joint = (
            stats.poisson.pmf(counts[:, None], exposure * np.exp(linear + grid))
            * stats.norm.pdf(grid, 0, sd)
            * (grid[1] - grid[0])
        )
        best = joint @ np.exp(linear + grid) / np.maximum(joint.sum(axis=1), 1e-300)
        return np.sum(joint * (np.exp(linear + grid) - best[:, None]) ** 2)

    # The last row needs counts far beyond the thesis's cut-off of 300.
    exposures, variance, step = np.resize([0.0, 0.3, 12.0, 250.0], 100), 0.2, 2e-3
    terms = row_terms(np.zeros(100), exposures, np.float64(variance))
    for row, exposure in enumerate(exposures[:4]):
        low, middle, high = (risk(0, exposure, variance + shift) for shift in (-step, 0, step))
        assert terms.risk[row] == pytest.approx(middle, rel=1e-5)
        assert terms.gradient[row, 1] == pytest.approx((high - low) / (2 * step), rel=1e-3)
        assert terms.hessian[row, 1, 1] == pytest.approx((high - 2 * middle + low) / step**2, rel=0.01, abs=1e-4)


def test_analytic_mse_is_near_the_true_one(fit, boot):
    # The bootstrap is the true MSE at the estimates, up to Monte Carlo error.
    ratio = fit.analytic_mse()["mse"] / boot.predict()["mse"]
    assert ratio.mean() == pytest.approx(1, abs=0.04)


def test_the_correction_offsets_the_bias_of_the_plain_formula(dispersed):
    model = nc_model(dispersed)
    # At the true parameters the plain formula is right to second order, so its estimates should centre there.
    target = fixed(model, TRUTH).analytic_mse()["rate_mse"].mean()
    fit = fixed(model, TRUTH)
    corrected = fit.analytic_mse(corrected=True)["rate_mse"].mean()
    replicates = fit.bootstrap(2000, seed=3).params
    design = np.c_[np.ones(100), dispersed["nonwhite"]]

    # With counts this large the risk is close to rate · share / exposure, which needs no sum over counts.
    def risk(theta):
        rate = np.exp(design @ theta[:2] + theta[2] ** 2 / 2)
        return np.mean(rate / 3000 / (1 + 1 / (np.expm1(theta[2] ** 2) * 3000 * rate)))

    bias = np.mean([risk(theta) for theta in replicates.to_numpy()]) / risk(fit.params.to_numpy()) - 1
    assert bias < 0
    assert 1 - corrected / target == pytest.approx(bias, abs=0.005)


@pytest.mark.parametrize("corrected", [False, True])
def test_analytic_mse_is_positive_at_the_boundary(corrected):
    errors = nc_model().fit("moments").analytic_mse(corrected)
    assert np.isfinite(errors["mse"]).all() and (errors["mse"] > 0).all()


def test_counts_in_the_millions(nc):
    model = nc_model(nc.assign(births=1e9))
    data = model.simulate(TRUTH, seed=2)
    fit = nc_model(data).fit()
    normal = sm.OLS(np.log(data["deaths"] / 1e9), sm.add_constant(data["nonwhite"])).fit()
    np.testing.assert_allclose(fit.params, [*normal.params, normal.resid.std(ddof=0)], rtol=1e-4)
    np.testing.assert_allclose(fit.predict()["mean"], data["deaths"], rtol=1e-5)
    np.testing.assert_allclose(
        fit.analytic_mse()["mse"], 1e9 * np.exp(normal.fittedvalues + normal.resid.var(ddof=0) / 2), rtol=1e-3
    )
