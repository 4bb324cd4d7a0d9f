import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from countzoo.likelihoods import ZeroInflatedNB
from tests.arma.support import count_law

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def density(count, point):
    return jax.value_and_grad(lambda point: ZeroInflatedNB(*point).log_prob(count))(point)


@jax.jit
def draws(point):
    law = ZeroInflatedNB(*point)
    return law.sample(jax.random.key(1, impl="philox4x32"), (50_000,)), law.mean, law.variance


@given(st.integers(0, 20) | st.integers(0, 5000), st.floats(-6, 9), st.floats(-4, 8), st.floats(-12, 12))
def test_density_agrees_with_scipy(count, log_mean, log_dispersion, logit):
    kept = special.log_expit(-logit) + count_law(np.exp(log_mean), np.exp(log_dispersion)).logpmf(count)
    expected = np.logaddexp(special.log_expit(logit), kept) if count == 0 else kept
    value, _ = density(float(count), np.array([log_mean, np.exp(log_dispersion), logit]))
    assert value == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(
    ("count", "mean", "dispersion", "expected"),
    [
        (3e6, 3e6, 500, -12.726007),
        (3e6, 3e6, np.inf, -8.376000),
        (5, 4, 1e10, -1.856020),
        (5, 4, 1e16, -1.856020),
        (0, 1000, np.inf, -1000),
    ],
)
def test_edges(count, mean, dispersion, expected):
    value, gradient = density(float(count), np.array([np.log(mean), dispersion, -np.inf]))
    assert value == pytest.approx(expected, abs=1e-6)
    assert np.isfinite(gradient).all()
    assert gradient[0] == pytest.approx((count - mean) / (1 + mean / dispersion), abs=1e-6)


def test_single_precision_keeps_large_dispersions():
    with jax.enable_x64(False):
        value = jax.jit(lambda: ZeroInflatedNB(np.log(4), np.array([1e10, 1e16])).log_prob(5))()
    assert value.dtype == np.float32
    assert np.asarray(value) == pytest.approx(-1.856020, abs=1e-4)


@pytest.mark.parametrize("point", [(1.0, 0.3, -0.5), (2.0, 4.0, -np.inf), (1.0, np.inf, 1.0), (7.0, 1e6, -3.0)])
def test_draws_follow_the_law(point):
    values, mean, variance = jax.device_get(draws(np.array(point)))
    grid, extra = np.arange(3000), special.expit(point[2])
    mass = extra * (grid == 0) + (1 - extra) * count_law(np.exp(point[0]), point[1]).pmf(grid)
    assert (mean, variance) == pytest.approx((mass @ grid, mass @ grid**2 - (mass @ grid) ** 2))
    gap = np.abs(np.cumsum(np.bincount(values.astype(int), minlength=3000) / len(values) - mass)).max()
    assert gap < stats.kstwo.isf(0.001, len(values))


def test_an_overflowing_mean_gives_nan():
    assert np.isnan(draws(np.array([800.0, 2.0, -np.inf]))[0]).all()


def test_shapes_broadcast():
    def parts(key):
        law = ZeroInflatedNB(np.zeros(3), np.ones((2, 1)), 0.0)
        return law.sample(key, (4,)), law.log_prob(np.ones(3)), law.mean, law.variance

    assert [part.shape for part in jax.eval_shape(parts, jax.random.key(0))] == [(4, 2, 3), *[(2, 3)] * 3]
