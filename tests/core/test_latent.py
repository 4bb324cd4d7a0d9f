"""The latent engine against dense computations. A new likelihood or effect is one row of the two tables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import linalg, optimize, sparse, special, stats

from countzoo.algebra.sparse import Solver, log_determinant
from countzoo.effects.independent import Independent
from countzoo.effects.intrinsic import Intrinsic
from countzoo.effects.leroux import Leroux
from countzoo.effects.random_walk import RandomWalk
from countzoo.effects.simultaneous import Simultaneous
from countzoo.effects.temporal import Autoregression
from countzoo.inference.latent import program
from countzoo.inference.latent.estimation import Estimator, Start, evaluated, maximise
from countzoo.inference.latent.prediction import Predictor, Wanted, predict
from countzoo.inference.latent.simulation import Experiment, simulate
from countzoo.inference.latent.structure import Latent, Levels, Term
from countzoo.inference.resampling.bootstrap import Options, run_bootstrap
from countzoo.inference.running.runtime import keys
from countzoo.inference.samplers.priors import Coefficients
from countzoo.likelihoods.families.amounts import Gamma
from countzoo.likelihoods.families.base import Observed
from countzoo.likelihoods.families.binomial import Binomial
from countzoo.likelihoods.families.negative_binomial import NegativeBinomial
from countzoo.likelihoods.families.poisson import Poisson
from countzoo.parameters import Scalar
from tests.lowering import assert_lowers_for_cuda

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

# The likelihood, its inner parameters, the largest size of a row, and SciPy's distribution for a size and predictor.
LIKELIHOODS = {
    "poisson": (Poisson(), [], 4, lambda size, eta: stats.poisson(size * np.exp(eta))),
    "binomial": (Binomial(), [], 6, lambda size, eta: stats.binom(size, special.expit(eta))),
    "gamma": (Gamma(), [np.log(2.5)], 1, lambda size, eta: stats.gamma(2.5, scale=np.exp(eta) / 2.5)),
    "nb": (NegativeBinomial(), [1 / 3], 4, lambda size, eta: stats.nbinom(3, 3 / (3 + size * np.exp(eta)))),
}
SD, RHO = Scalar.deviation("sd"), Scalar.correlation("rho")
TIMES, CENTRING = np.array([0, 1, 2, 5, 6]), np.eye(5) - 1 / 5
PATH = np.eye(5, k=1) + np.eye(5, k=-1)
LAPLACIAN = np.diag(PATH.sum(axis=1)) - PATH
# The effect, its inner parameters after the variance, and its unit covariance for them.
EFFECTS = {
    "iid": (Independent("u", (SD,), (5,)), [], lambda: np.eye(5)),
    "ar1": (
        Autoregression("u", (SD, RHO), (5, 1), np.diff(TIMES)),
        [0.6],
        lambda r: r ** abs(TIMES - TIMES[:, None]) / (1 - r**2),
    ),
    "sar": (
        Simultaneous.of("u", (SD, RHO), sparse.csr_array(PATH)),
        [0.5],
        lambda r: np.linalg.inv((m := np.eye(5) - r * PATH / PATH.sum(1)[:, None]).T @ m),
    ),
    "icar": (
        Intrinsic.of("u", (SD,), sparse.csr_array(PATH)),
        [],
        lambda: (c := np.linalg.pinv(LAPLACIAN)) / np.exp(np.log(np.diag(c)).mean()),
    ),
    "leroux": (
        Leroux.of("u", (SD, Scalar.share("rho")), sparse.csr_array(PATH)),
        [0.5],
        lambda r: np.linalg.inv(r * LAPLACIAN + (1 - r) * np.eye(5)),
    ),
    "rw1": (
        RandomWalk.of("u", SD, np.diff(TIMES)),
        [],
        lambda: CENTRING @ np.minimum(TIMES, TIMES[:, None]) @ CENTRING,
    ),
}
CASES = [(name, "rw1") for name in LIKELIHOODS] + [("poisson", name) for name in EFFECTS if name != "rw1"]


class Case(NamedTuple):
    latent: Latent
    data: Observed
    theta: np.ndarray
    law: Any
    covariance: Any

    @property
    def rows(self):
        return Wanted(self.latent.covariates.T, self.latent.cells.index)

    def log_likelihood(self, eta):
        law, seen = self.law(self.data.size, eta), self.data.size > 0
        return np.where(seen, (law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(self.data.value), 0.0).sum(-1)


def build(likelihood, effect, groups=3, rows=40, variances=(0.3, 0.2)):
    """The effect crossed with an independent one, with several rows in a cell and some rows without data."""
    (family, extra, largest, law), (own, shape, unit) = LIKELIHOODS[likelihood], EFFECTS[effect]
    generator, (level, group) = np.random.default_rng(1), np.divmod(np.arange(5 * groups), groups)
    terms = [Term(own, 0, level), Term(Independent("g", (Scalar.deviation("sd_g"),), (groups,)), 1, group)]
    cell, covariates = generator.integers(5 * groups, size=rows), np.stack([np.ones(rows), generator.normal(size=rows)])
    latent = Latent.of(family, covariates, Levels((5 * groups,), cell), terms)
    theta = np.array([0.4, 0.3, variances[0], *shape, variances[1], *extra])
    size = generator.integers(1, largest + 1, rows) * (np.arange(rows) % 10 > 0) * 1.0

    def covariance(theta):
        first = theta[2] * unit(*theta[3 : 3 + len(shape)])[np.ix_(level[cell], level[cell])]
        return first + theta[3 + len(shape)] * (group[cell] == group[cell][:, None])

    return Case(latent, jax.device_get(simulate(keys(1, 1)[0], theta, latent, size)[0]), theta, law, covariance)


def dense_laplace(case, theta):
    """The log-likelihood, with the mode and curvature in coordinates that are standard normal beforehand."""
    values, vectors = np.linalg.eigh(case.covariance(theta))
    root, parts = vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12]), case.latent.split(theta)

    @jax.jit
    def joint(z):
        linear = parts.beta @ case.latent.covariates + root @ z
        return jnp.sum(case.latent.likelihood.log_kernel(case.data, linear, parts.extra)) - z @ z / 2

    z, slope, bend = np.zeros(root.shape[1]), jax.jit(jax.grad(joint)), jax.jit(jax.hessian(joint))
    for _ in range(30):
        z = z - np.clip(np.linalg.solve(bend(z), slope(z)), -1, 1)
    return float(joint(z)) - np.linalg.slogdet(-bend(z))[1] / 2, root, z, -np.asarray(bend(z))


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_equals_scipys(name):
    case = build(name, "iid")
    family, extra, seen = case.latent.likelihood, LIKELIHOODS[name][1], case.data.size > 0
    eta = np.linspace(-1, 1.5, len(seen))
    expected = case.log_likelihood(eta)
    assert family.log_kernel(case.data, eta, extra).sum() + family.constant(case.data) == pytest.approx(expected)
    assert family.distribution(case.data.size[seen], eta[seen], extra).log_prob(
        case.data.value[seen]
    ).sum() == pytest.approx(expected)
    law = case.law(case.data.size[seen], eta[seen])
    np.testing.assert_allclose(family.cdf(case.data, eta, extra)[seen], law.cdf(case.data.value[seen]), rtol=1e-8)
    np.testing.assert_allclose(family.rate(eta[seen]) * case.data.size[seen], law.mean())
    score, weight = family.slopes(case.data, jnp.asarray(eta), extra)
    up, down = (
        np.array([case.log_likelihood(eta + step) for step in side * np.eye(len(eta))]) for side in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(score, (up - down) / 2e-4, atol=1e-6)
    np.testing.assert_allclose(weight, (2 * expected - up - down) / 1e-8, atol=1e-4)
    size = float(LIKELIHOODS[name][2])
    draws = family.draw(jax.random.key(0), np.full(100_000, size), jnp.full(100_000, 0.5), extra).value
    np.testing.assert_allclose([draws.mean(), draws.var()], case.law(size, 0.5).stats(), rtol=0.03)


@pytest.mark.parametrize("name", EFFECTS)
def test_an_effect_has_its_covariance(name):
    effect, shape, unit = EFFECTS[name]
    own, covariance, precision = [1.0, *shape], unit(*shape), np.zeros((5, 5))
    precision[effect.entries()] = precision[effect.entries()[::-1]] = effect.precision(own)
    np.testing.assert_allclose(np.linalg.pinv(precision), covariance, atol=1e-10)
    assert effect.log_determinant(own) == pytest.approx(
        np.log([v for v in np.linalg.eigvalsh(precision) if v > 1e-9]).sum()
    )
    draws = jax.vmap(lambda key: effect.draw(key, own).ravel())(jax.random.split(jax.random.key(0), 50_000))
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.05)
    left, right = draws[:2].reshape(2, *effect.shape)
    assert effect.form(own, left, right) == pytest.approx(draws[0] @ precision @ draws[1])
    prior, null = effect.relaxed_prior(0.7, own), linalg.null_space(precision)
    normal = stats.multivariate_normal(cov=0.49 * (covariance + null @ null.T))
    assert prior.log_prob(left.T + 0.1) == pytest.approx(normal.logpdf(draws[0] + 0.1))
    np.testing.assert_allclose(
        np.cov(prior.sample(jax.random.key(1), (50_000,)).reshape(-1, 5).T), normal.cov, atol=0.03
    )


@pytest.mark.parametrize("names", CASES)
def test_laplace_and_its_gradient_equal_the_dense_ones(names):
    case = build(*names)
    found = evaluated(case.latent, case.data, Start.at(case.latent, case.theta))
    assert -found.value == pytest.approx(dense_laplace(case, case.theta)[0], abs=1e-7)

    def value(theta):
        return evaluated(case.latent, case.data, Start.at(case.latent, theta)).value

    # A variance of 0 is an ordinary point.
    for theta in (case.theta, np.where(np.arange(len(case.theta)) == 3 + len(EFFECTS[names[1]][1]), 0.0, case.theta)):
        gradient = evaluated(case.latent, case.data, Start.at(case.latent, theta)).gradient
        np.testing.assert_allclose(gradient, optimize.approx_fprime(theta, value, 1e-7), rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize("names", CASES)
def test_best_predictors_are_within_one_percent_of_importance_sampling(names):
    case = build(*names)
    _, root, mode, curvature = dense_laplace(case, case.theta)
    proposal = stats.multivariate_t(mode, np.linalg.inv(curvature), df=15, seed=1)
    z = proposal.rvs(100_000)
    eta = case.theta[:2] @ case.latent.covariates + z @ root.T
    weights = special.softmax(case.log_likelihood(eta) - (z**2).sum(axis=1) / 2 - proposal.logpdf(z))
    rates, predicted = predict(case.theta, case.latent, case.data, Predictor(), case.rows)
    np.testing.assert_allclose(rates, weights @ case.latent.likelihood.rate(eta), rtol=0.01)
    assert predicted.converged and (names[1] != "rw1" or abs(predicted.effects[0].sum()) < 1e-10)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_one_effect_by_quadrature_equals_the_integral(name):
    case = build(name, "iid")
    level = case.latent.cells.index % 5
    latent = Latent.of(
        case.latent.likelihood, case.latent.covariates, Levels((5,), level), [Term(EFFECTS["iid"][0], 0)]
    )
    theta, grid = np.delete(case.theta, 3), np.linspace(-5, 5, 2001)
    eta, expected = theta[:2] @ latent.covariates + grid[:, None], 0.0
    for group in range(5):
        own = case._replace(data=case.data._replace(size=case.data.size * (level == group)))
        expected += special.logsumexp(own.log_likelihood(eta) + stats.norm.logpdf(grid, 0, 0.3**0.5), b=0.005)
    found = evaluated(latent, case.data, Start.at(latent, theta), nodes=20)
    assert latent.independent and latent.likelihood.constant(case.data) - found.value == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.parametrize("names", [("nb", "rw1"), ("binomial", "sar")])
@pytest.mark.study
def test_a_new_pair_gets_its_fit_bootstrap_and_program(names):
    case = build(*names, groups=40, rows=1500)
    latent, seen = case.latent, np.flatnonzero(case.data.size > 0)
    found = maximise(latent, case.data, Start.at(latent, case.theta * 0.5), Estimator())
    errors = np.sqrt(np.diag(np.linalg.inv(found.hessian)))
    told = [1, *range(len(errors))[3 + len(EFFECTS[names[1]][1]) :]]
    assert (
        found.status <= 1 and latent.solver.border is not None and (abs(found.x - case.theta) < 3 * errors)[told].all()
    )

    start = Start.at(latent, found.x, found.hessian).for_refits()
    job = Experiment(latent, case.data.size, found.x, start, Estimator(), Predictor(), case.rows).job()
    tally = run_bootstrap(job, 60, 1, Options())[0]
    assert tally.usable.all() and np.isfinite(tally.mse()).all()
    np.testing.assert_allclose(tally.params.std(axis=0)[told], errors[told], rtol=0.35)
    assert_lowers_for_cuda(jax.jit(job.kernel), keys(0, 1)[0], job.shared)

    coefficients = Coefficients(np.zeros(2), np.ones(2), 0.0, 2.5, np.zeros(2), ("Intercept", "x"), 0)
    bound = program.bind(program.Regression(latent, case.data, np.zeros(1500), coefficients), seen, {})
    trace = handlers.trace(handlers.seed(bound, 1)).get_trace()
    values = {name: site["value"] for name, site in trace.items()}
    effects = latent.cells.spread(latent.total([values["u"], values["g"]]))
    linear = values["Intercept"] + values["x"] * latent.covariates[1] + effects
    extra = [1 / values["dispersion"]] if "dispersion" in values else []
    expected = latent.likelihood.log_kernel(case.data, linear, extra).sum() + latent.likelihood.constant(case.data)
    assert trace["response"]["fn"].log_prob(values["response"]).sum() == pytest.approx(expected)
    assert np.isfinite(log_density(bound, (), {}, values)[0]) and (names[1] != "rw1" or abs(values["u"].sum()) < 1e-9)


@pytest.mark.parametrize("constrained", [False, True])
def test_the_solver_equals_dense_algebra(constrained):
    generator, size = np.random.default_rng(0), 101
    # A shuffled chain and two hubs. Its Laplacian is singular, as an intrinsic effect's precision is.
    order = generator.permutation(size)
    rows = np.r_[order[3:], np.repeat(order[:2], 60)]
    columns, weights = np.r_[order[2:-1], order[2:62], order[30:90]], generator.random(218) + 0.1
    rows, columns, values = np.r_[rows, rows, columns], np.r_[columns, rows, columns], np.r_[-weights, weights, weights]
    values[-218:] += 0.0 if constrained else 0.1
    dense = np.zeros((size, size))
    np.add.at(dense, (rows, columns), values)
    dense += dense.T - np.diag(np.diag(dense))
    solver, vector = (
        Solver.of(rows, columns, np.full((1, size), size**-0.5) if constrained else None),
        generator.normal(size=size),
    )
    assert solver.pattern.blocks > 3 and len(solver.border.zeros) == 2 + 2 * constrained

    factorised, inverse = jax.jit(solver.factorise)(values), np.linalg.pinv(dense, rcond=1e-10)
    np.testing.assert_allclose(factorised.solve(vector), inverse @ vector, atol=1e-9)
    np.testing.assert_allclose(factorised.inverse_entries(), inverse[rows, columns], atol=1e-10)
    assert log_determinant(factorised, values) == pytest.approx(np.log(np.linalg.eigvalsh(dense)[constrained:]).sum())
