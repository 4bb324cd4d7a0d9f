"""One table of cases drives the shape, density, gradient and moment tests of the shared distributions."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse, special, stats

from countzoo.likelihoods import AR1, SAR, LogPoisson, ZeroInflatedGamma
from countzoo.likelihoods.pure.autoregression import Neighbours
from countzoo.likelihoods.pure.gamma import log_gamma_draw
from countzoo.likelihoods.pure.poisson import poisson_draw

pytestmark = pytest.mark.usefixtures("x64")
TIMES = np.array([1, 2, 5, 6])
# Weighted, one-sided, and with an island.
WEIGHTS = np.array([[0, 2, 1, 0], [0, 0, 3, 0], [1, 0, 0, 0], [0, 0, 0, 0]], float)
SHARES = WEIGHTS / np.maximum(WEIGHTS.sum(axis=1, keepdims=True), 1)
NEIGHBOURS = SAR.prepare(WEIGHTS)


def sar_covariance(rho, scale):
    root = scale * np.linalg.inv(np.eye(4) - rho * SHARES)
    return root @ root.T


def ar1_covariance(rho, scale):
    return scale**2 * rho ** np.abs(TIMES - TIMES[:, None]) / (1 - rho**2)


def zig(value, log_mean, shape, logit):
    positive = stats.gamma.logpdf(np.where(value > 0, value, 1), shape, scale=np.exp(log_mean) / shape)
    return np.where(value > 0, special.log_expit(-logit) + positive, special.log_expit(logit))


CASES = {
    "poisson": (LogPoisson, [1.2], lambda value, log_mean: stats.poisson.logpmf(value, np.exp(log_mean)), None),
    "zig": (ZeroInflatedGamma, [0.5, 0.7, -0.4], zig, None),
    "sar": (
        lambda *p: SAR(*p, NEIGHBOURS),
        [0.7, 0.5],
        lambda v, *p: stats.multivariate_normal.logpdf(v, cov=sar_covariance(*p)),
        sar_covariance,
    ),
    "ar1": (
        lambda *p: AR1(*p, TIMES),
        [-0.6, 0.5],
        lambda v, *p: stats.multivariate_normal.logpdf(v, cov=ar1_covariance(*p)),
        ar1_covariance,
    ),
}


@pytest.mark.parametrize(("make", "params", "reference", "covariance"), CASES.values(), ids=CASES)
def test_distribution(make, params, reference, covariance):
    draws = np.asarray(jax.jit(lambda key: make(*params).sample(key, (100_000,)))(jax.random.key(0)))
    mean = jax.jit(lambda: make(*params).mean)()
    assert (np.abs(draws.mean(axis=0) - mean) < 4 * stats.sem(draws)).all()
    spread = covariance(*params) if covariance else jax.jit(lambda: make(*params).variance)()
    np.testing.assert_allclose(np.cov(draws.T), spread, rtol=0.04, atol=0.006)

    values = draws[:20]
    density = jax.jit(jax.value_and_grad(lambda point: make(*point).log_prob(values).sum()))
    value, gradient = density(np.array(params))
    assert value == pytest.approx(reference(values, *params).sum(), abs=1e-7)
    np.testing.assert_allclose(
        gradient, optimize.approx_fprime(params, lambda p: reference(values, *p).sum()), atol=1e-3
    )

    batch = np.outer(params, [1, 0.9, 0.8])
    batched = jax.jit(lambda batch: make(*batch).log_prob(values[0]))(batch)
    np.testing.assert_allclose(batched, jax.jit(jax.vmap(lambda p: make(*p).log_prob(values[0]), 1))(batch))
    assert jax.eval_shape(lambda: make(*batch).sample(jax.random.key(0), (5,))).shape == (5, 3, *draws.shape[1:])


def test_values_at_the_edges():
    assert LogPoisson(np.log(3e6)).log_prob(3e6) == pytest.approx(-8.376000, abs=1e-6)

    def density(point):
        return ZeroInflatedGamma(*point).log_prob(np.array([0.0, 0, 1, 3])).sum()

    point = np.array([np.log(2), 2, 0])
    value, gradient, hessian = jax.jit(lambda p: (density(p), jax.grad(density)(p), jax.hessian(density)(p)))(point)
    assert value == pytest.approx(-5.673976, abs=1e-6) and np.isfinite(gradient).all() and np.isfinite(hessian).all()


@pytest.mark.parametrize("mean", [0.05, 9.0, 127.9, 128.0, 4e3, 3e9])
def test_poisson_draws_on_both_sides_of_the_switch(mean):
    draws = np.asarray(jax.jit(poisson_draw)(jax.random.key(1), np.full(200_000, mean)))
    shares = stats.poisson.cdf(draws, mean) - np.random.default_rng(0).random(len(draws)) * stats.poisson.pmf(
        draws, mean
    )
    assert stats.kstest(shares, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.02, 0.4, 1.0, 7.0, 1e5])
def test_gamma_draws(shape):
    draws = np.asarray(jax.jit(log_gamma_draw)(jax.random.key(1), np.full(200_000, shape)))
    assert stats.kstest(draws + np.log(shape), stats.loggamma(shape).cdf).pvalue > 1e-3


def test_invalid_draws_end_and_are_flagged():
    bad = np.array([[np.nan, np.inf, -1.0, 0.0]] * 2)
    keys = jax.random.split(jax.random.key(0))
    np.testing.assert_array_equal(jax.jit(jax.vmap(poisson_draw))(keys, bad)[0], [np.nan, np.nan, np.nan, 0])
    assert np.isnan(jax.jit(jax.vmap(log_gamma_draw))(keys, bad)).all()


def test_log_determinant_of_a_large_graph():
    size, rho = 700, np.array([-0.999, -0.3, 0.0, 0.5, 0.95, 0.999])
    ring = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    exact = np.log(1 - np.outer(rho, np.cos(2 * np.pi * np.arange(size) / size))).sum(axis=1)
    np.testing.assert_allclose(jax.jit(Neighbours.log_determinant)(Neighbours.of(ring + ring.T), rho), exact, atol=1e-7)
