"""The recursions against textbook forms and brute force."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from countzoo.inference.samplers import ffbs

pytestmark = pytest.mark.usefixtures("x64")
SIZE, LENGTH, DISCOUNT = 2, 4, 0.8
RNG = np.random.default_rng(0)
X, Y, W = RNG.normal(size=(LENGTH, 3, SIZE)), RNG.normal(size=(LENGTH, 3)), RNG.uniform(0.5, 2, (LENGTH, 3))
RIDGE, SQUARES, DOF = np.array([0.5, 2.0]), 1.5, 3.0


def terms():
    return ffbs.cross_products(np.concatenate([X.T, Y.T[None]]), W.T).sum(axis=1)


def textbook():
    """Each period's prior and posterior (mean, scale matrix, squares, dof), by weighted ridge regression."""

    def regression(ages):
        x, y, w = X.reshape(-1, SIZE), Y.ravel(), (W * ages[:, None]).ravel()
        covariance = np.linalg.inv((x.T * w) @ x + np.diag(RIDGE))
        mean = covariance @ (x.T @ (w * y))
        return mean, covariance, SQUARES + w @ (y - x @ mean) ** 2 + RIDGE @ mean**2, DOF + 3 * ages.sum()

    for period in range(LENGTH):
        lag = period - np.arange(LENGTH)
        yield regression(DISCOUNT**lag * (lag > 0)), regression(DISCOUNT**lag * (lag >= 0))


def gaussian(path):
    """The mean and covariance of a path that is linear in its standard normals."""
    paths = np.asarray(jax.jit(jax.vmap(path))(np.eye(SIZE * LENGTH + 1, SIZE * LENGTH, -1).reshape(-1, SIZE, LENGTH)))
    flat = paths.swapaxes(1, 2).reshape(len(paths), -1)
    return flat[0], (flat[1:] - flat[0]).T @ (flat[1:] - flat[0])


@pytest.mark.parametrize("scaled", [True, False])
def test_evidence_is_the_product_of_one_step_densities(scaled):
    expected = 0.0
    for x, y, w, ((mean, covariance, squares, dof), _) in zip(X, Y, W, textbook(), strict=True):
        scale = x @ covariance @ x.T + np.diag(1 / w)
        law = (
            stats.multivariate_t(x @ mean, scale * squares / dof, dof)
            if scaled
            else stats.multivariate_normal(x @ mean, scale)
        )
        expected += law.logpdf(y) - np.log(w / (2 * np.pi)).sum() / 2
    evidence = jax.jit(lambda prior: ffbs.log_evidence(ffbs.discounted(terms(), DISCOUNT), DISCOUNT, prior))
    assert evidence(ffbs.Conjugate(RIDGE, SQUARES, DOF, scaled)) == pytest.approx(expected, abs=1e-7)


def test_discounted_path_follows_the_backward_recursion():
    def path(normals):
        filtered = ffbs.forward(ffbs.discounted(terms(), DISCOUNT), ffbs.Conjugate(RIDGE, SQUARES, DOF, True))
        return ffbs.backward_coefficients(normals, filtered, 4.0, DISCOUNT)

    mean, covariance = gaussian(path)
    filtered = [posterior for _, posterior in textbook()]
    later, later_covariance = filtered[-1][0], filtered[-1][1] / 4
    for period in reversed(range(LENGTH)):
        if period < LENGTH - 1:
            later = filtered[period][0] + DISCOUNT * (later - filtered[period][0])
            later_covariance = (1 - DISCOUNT) * filtered[period][1] / 4 + DISCOUNT**2 * later_covariance
        own = slice(SIZE * period, SIZE * period + SIZE)
        np.testing.assert_allclose(mean[own], later)
        np.testing.assert_allclose(covariance[own, own], later_covariance)


def test_a_precision_without_data_keeps_its_prior():
    """Without the discount in the backward step, the precision would grow towards the past."""
    shapes = np.array([1 - DISCOUNT] * 29 + [1]) * DOF / 2
    gammas = np.random.default_rng(1).gamma(shapes, size=(20_000, 30))
    precision = np.asarray(jax.jit(ffbs.backward_precision)(gammas, SQUARES, DISCOUNT))
    np.testing.assert_allclose(precision.mean(axis=0), DOF / SQUARES, rtol=0.025)


def test_random_walk_path_has_the_joint_posterior():
    start, step = np.array([1.0, 2.0]), np.array([0.3, 0.1])
    time = np.arange(LENGTH)
    prior = np.kron(np.ones((LENGTH, LENGTH)), np.diag(start**2)) + np.kron(
        np.minimum.outer(time, time), np.diag(step**2)
    )
    design = linalg.block_diag(*X)
    expected = np.linalg.inv(np.linalg.inv(prior) + (design.T * W.ravel()) @ design)
    mean, covariance = gaussian(lambda normals: ffbs.random_walk_path(normals, terms(), start, step, 0))
    np.testing.assert_allclose(covariance, expected, atol=1e-10)
    np.testing.assert_allclose(mean, expected @ design.T @ (W * Y).ravel())
