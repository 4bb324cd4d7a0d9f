import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from countzoo.inference.samplers.splitmix import splitmix_key
from countzoo.likelihoods import PolyaGamma
from countzoo.likelihoods.pure.gamma import gamma_draw
from countzoo.likelihoods.pure.polya_gamma import polya_gamma_draw

pytestmark = pytest.mark.usefixtures("x64")
N = 25_000
KEY = np.uint32([1, 2])
draw = jax.jit(lambda key, b, z: PolyaGamma(b, z, validate_args=False).sample(splitmix_key(key), (N,)))
moments = jax.jit(lambda b, z: (PolyaGamma(b, z).mean, PolyaGamma(b, z).variance))
log_prob = jax.jit(lambda x, b, z: PolyaGamma(b, z).log_prob(x))


def cumulant(order, b, z):
    """From the defining sum, with an integral for its far tail."""
    rates = 2 * np.pi**2 * (np.arange(200_000) + 0.5) ** 2 + z**2 / 2
    return b * special.factorial(order - 1) * (np.sum(rates**-order) + (order == 1) / (2 * np.pi**2 * 200_000))


def assert_moments(draws, b, z):
    mean, variance, fourth = (cumulant(order, b, z) for order in (1, 2, 4))
    assert abs(draws.mean() - mean) < 4 * np.sqrt(variance / draws.size)
    assert abs(draws.var() - variance) < 4 * np.sqrt((fourth + 2 * variance**2) / draws.size)


@pytest.mark.optimised
def test_a_million_draws_of_a_fractional_shape():
    assert (cumulant(1, 2.5, 0), cumulant(2, 2.5, 0)) == pytest.approx((0.625, 0.10417), abs=1e-5)
    assert_moments(np.concatenate([draw(np.uint32([0, part]), 2.5, 0.0) for part in range(40)]), 2.5, 0.0)


@pytest.mark.parametrize(
    ("b", "z"), [(0.02, 1.0), (0.999, 0.099), (1.001, 0.101), (1.0, 50.0), (1.0, -50.0), (1.0, 700.0), (1e6, -3.0)]
)
@pytest.mark.optimised
def test_mean_and_variance_on_both_sides_of_every_switch(b, z):
    assert moments(b, z) == pytest.approx((cumulant(1, b, z), cumulant(2, b, z)), rel=1e-7)
    assert_moments(np.asarray(draw(KEY, b, z)), b, z)


@pytest.mark.parametrize(("b", "z"), [(0.5, 0.0), (1.0, 30.0), (2.5, 2.0), (1000.0, 5.0)])
@pytest.mark.optimised
def test_the_density_integrates_to_one_and_describes_the_draws(b, z):
    draws = np.asarray(draw(KEY, b, z))
    grid = np.geomspace(draws.min() / 1.5, draws.max() * 1.5, 3000)
    cdf = integrate.cumulative_simpson(np.exp(log_prob(grid, b, z)), x=grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-3


def test_the_density_agrees_with_the_alternating_series():
    x, b, z, n = np.geomspace(0.02, 3, 3000), 2.5, 1.5, np.arange(80)[:, None]
    terms = (-1) ** n * special.binom(n + b - 1, n) * (2 * n + b) * np.exp(-((2 * n + b) ** 2) / (8 * x))
    series = (
        2 ** (b - 1) * terms.sum(axis=0) / np.sqrt(2 * np.pi * x**3) * np.cosh(z / 2) ** b * np.exp(-(z**2) * x / 2)
    )
    np.testing.assert_allclose(log_prob(x, b, z), np.log(series), atol=1e-7)


def test_gradients_are_those_of_the_density():
    point = np.array([0.6, 2.5, 1.5])
    slopes = jax.jit(jax.grad(lambda point: log_prob(*point)))(point)
    moved = np.resize(point + 1e-5 * np.vstack([np.eye(3), -np.eye(3)]), (3000, 3))
    values = log_prob(*moved.T)
    np.testing.assert_allclose(slopes, (values[:3] - values[3:6]) / 2e-5, atol=1e-6)


def test_every_call_ends_under_vmap_in_single_precision():
    with jax.enable_x64(False):
        tilts = np.float32([50, -50, 700, np.nan, np.inf])
        one = jax.vmap(lambda z: PolyaGamma(1, z, validate_args=False).sample(jax.random.key(0), (2,)))
        draws = np.asarray(jax.jit(one)(tilts))
    assert draws.shape == (5, 2) and draws.dtype == np.float32
    assert (draws[:3] > 0).all() and np.isnan(draws[3:]).all()


@pytest.mark.optimised
def test_the_samplers_short_sum_has_the_right_skewness():
    short = jax.jit(lambda key: polya_gamma_draw(splitmix_key(key), jnp.full(40 * N, 20.0), -3.0, 1, jnp.float32))
    draws = np.asarray(short(KEY))
    assert_moments(draws, 20.0, -3.0)
    assert stats.skew(draws) == pytest.approx(cumulant(3, 20, -3) / cumulant(2, 20, -3) ** 1.5, abs=0.012)


def test_gamma_draws_of_any_shape():
    shapes = np.array([0.0, 0.05, 0.999, 1.0, 40.0])
    draws = np.asarray(jax.jit(lambda key, a: gamma_draw(splitmix_key(key), a))(KEY, shapes.repeat(N).reshape(5, N)))
    assert (draws[0] == 0).all()
    for shape, values in zip(shapes[1:], draws[1:], strict=True):
        assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > 1e-3


def test_splitmix_gives_the_reference_sequence():
    # Zero is a fixed point of the mixer, so this key starts the published sequence for seed 0.
    bits = jax.jit(lambda key: jax.random.bits(splitmix_key(key), (3,), jnp.uint64))(np.uint32([0, 0]))
    assert bits.tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
