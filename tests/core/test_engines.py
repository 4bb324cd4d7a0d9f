import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from countzoo.inference.latent.quadrature import laplace_expansion, log_integral, mode
from countzoo.inference.optimisers.equations import solve_equations
from countzoo.inference.optimisers.newton import Evaluation, differentiate, minimize
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling import sketch
from tests.area.support import integrated

pytestmark = pytest.mark.usefixtures("x64")


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize(
    "evaluate", [differentiate(rosenbrock), lambda x, _: Evaluation(*jax.value_and_grad(rosenbrock)(x))]
)
def test_each_ending_has_its_status_under_vmap(evaluate):
    starts = np.array([[-1.2, 1], [-1.2, 1], [-1.2, 1], [np.nan, 1]])
    solve = jax.jit(jax.vmap(lambda start, top, steps: minimize(evaluate, start, upper=top, max_steps=steps)))
    found = solve(starts, np.array([[9, 9], [0.5, 9], [9, 9], [9, 9]]), np.array([200, 200, 3, 200]))
    assert [Status.from_code(code) for code in found.status] == list(Status)
    np.testing.assert_allclose(found.x[:2], [[1, 1], [0.5, 0.25]], atol=1e-5)
    assert found.pinned[1].tolist() == [True, False]


@jax.jit
def bounded_least_squares(matrix, target):
    return minimize(differentiate(lambda x: jnp.sum((matrix @ x - target) ** 2)), jnp.ones(4), 0.0).x


@given(st.integers(0, 10_000))
def test_bounds_agree_with_non_negative_least_squares(seed):
    generator = np.random.default_rng(seed)
    matrix, target = generator.normal(size=(6, 4)) + generator.normal(size=(6, 1)), generator.normal(size=6)
    np.testing.assert_allclose(bounded_least_squares(matrix, target), optimize.nnls(matrix, target)[0], atol=1e-5)


@pytest.mark.parametrize("size", [3, 12])
def test_saddles_are_left_whichever_parameter_bends_the_wrong_way(size):
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2)

    found = jax.jit(jax.vmap(lambda start: minimize(differentiate(wells), start)))(0.9 - 0.8 * np.eye(size))
    np.testing.assert_allclose(found.x, 1, atol=1e-5)


def test_an_equation_without_a_root_stops_at_its_bound():
    found = jax.jit(
        lambda: solve_equations(lambda x: jnp.stack([x[0] + x[1] - 1, x[1] + 0.3]), jnp.ones(2), 0.0, 9.0)
    )()
    assert Status.from_code(found.status) == "boundary"
    np.testing.assert_allclose(found.x, [1, 0], atol=1e-9)


@given(st.sampled_from([0.0, 1, 7, 300, 3e6, 1e10]), st.floats(-12, 22), st.sampled_from([0, 1e-9, 0.01, 1, 30]))
def test_the_mode_solves_its_equation(count, log_mean, variance):
    effect, fitted = jax.jit(mode)(np.float64(count), np.exp(log_mean), np.float64(variance))
    assert abs(effect - variance * (count - fitted)) / (1 + variance * fitted) < 1e-11


@jax.jit
def both_expansions(count, point):
    found = differentiate(lambda point: log_integral(count, *point))(point, None)
    automatic = jnp.r_[found.value, found.gradient, found.hessian[0], found.hessian[1, 1]]
    return jnp.array(laplace_expansion(count, *point)), automatic


@given(st.sampled_from([0.0, 1, 7, 300]), st.floats(-6, 7), st.sampled_from([0, 1e-6, 0.01, 1, 30]))
def test_closed_form_derivatives_equal_automatic_ones(count, log_mean, variance):
    closed, automatic = both_expansions(np.float64(count), np.array([np.exp(log_mean), variance]))
    np.testing.assert_allclose(closed, automatic, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("count", "mean", "sd"), [(0, 0.2, 1.0), (3, 1.0, 0.3), (400, 90.0, 0.7)])
def test_adaptive_quadrature_equals_plain_integration(count, mean, sd):
    value = jax.jit(log_integral, static_argnums=3)(np.float64(count), np.float64(mean), np.float64(sd**2), 25)
    assert value + stats.poisson.logpmf(count, mean) + mean == pytest.approx(
        np.log(integrated(count, mean, sd)), abs=1e-7
    )


@given(st.integers(1, 300), st.integers(0, 100))
def test_sketched_quantiles_are_close_and_ignore_batching(batch, seed):
    generator = np.random.default_rng(seed)
    rows = np.c_[
        generator.normal(5, 1e-3, 3000), generator.standard_t(3, 3000), generator.exponential(size=3000), np.ones(3000)
    ]
    whole, pieces = sketch.absorb({}, rows), {}
    for first in range(0, 3000, batch):
        pieces = sketch.absorb(pieces, rows[first : first + batch])
    for share in (0.025, 0.5, 0.975):
        values = sketch.quantile(pieces, share)
        np.testing.assert_array_equal(values, sketch.quantile(whole, share))
        assert values[3] == 1
        np.testing.assert_allclose(np.mean(rows <= values, axis=0)[:3], share, atol=0.012)
        np.testing.assert_allclose(sketch.tails(pieces, values)[0][:3] / 3000, share, atol=0.012)
