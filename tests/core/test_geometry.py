"""The first variances and the shear, against posteriors that are known exactly."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size

from countzoo.inference.running.runtime import keys
from countzoo.inference.samplers.geometry import Shear, first_variances, fitted_shear
from countzoo.inference.samplers.sampling import Hints, Request, draw_posterior
from countzoo.inference.samplers.target import sample_response

FOLLOWERS = 500
SCALAR = np.arange(FOLLOWERS + 2) < 2


def test_first_variances_are_a_normals_own_but_never_above_one():
    variances = np.array([1e-6, 0.3, 40.0])
    found = first_variances(lambda point: -point / variances, np.ones(3), keys(0, 1)[0])
    np.testing.assert_allclose(found, [1e-6, 0.3, 1.0])
    assert first_variances(lambda point: np.nan * point, np.ones(3), keys(0, 1)[0]).tolist() == [1, 1, 1]


@given(st.integers(0, 10_000))
def test_the_shear_finds_the_regression_on_a_leader_and_leaves_a_free_one_alone(seed):
    generator = np.random.default_rng(seed)
    slopes, deviations = generator.normal(size=FOLLOWERS), generator.uniform(0.5, 2, FOLLOWERS)

    def gradient(point):
        pulls = (point[2:] - slopes * point[1]) / deviations**2
        return np.r_[-point[0], pulls @ slopes - point[1], -pulls]

    draws = generator.normal(size=(100, FOLLOWERS + 2))
    draws[:, 2:] = draws[:, 1:2] * slopes + deviations * draws[:, 2:]
    shear = fitted_shear(gradient, draws, SCALAR, 2)
    assert shear.leaders.tolist() == [1, 0] and not shear.slopes[1].any()
    # Conjugate gradients bound the whole error, not each slope's.
    assert np.linalg.norm(shear.slopes[0] - np.r_[0, 0, slopes]) < 0.03 * np.linalg.norm(slopes)
    np.testing.assert_allclose(shear.outward(draws[-1]), draws[-1], rtol=1e-6)
    jacobian = np.eye(FOLLOWERS + 2)
    jacobian[shear.leaders] += shear.slopes
    np.testing.assert_allclose(shear.pulled_back(draws[0]), jacobian @ draws[0])


def test_small_models_get_no_shear():
    assert [len(Shear.idle(scalar, True).leaders) for scalar in (SCALAR, SCALAR[:100])] == [2, 0]


def centred(values, observe=True):
    level = numpyro.sample("level", dist.Normal(0.0, 1.0))
    effects = numpyro.sample("effects", dist.Normal(jnp.full(FOLLOWERS, level), 0.1).to_event(1))
    sample_response(dist.Normal(effects, 3.0), values if observe else None)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("accelerator", [False, True])
def test_a_centred_hierarchy_mixes_and_has_its_exact_posterior(monkeypatch, accelerator):
    monkeypatch.setattr("countzoo.inference.samplers.sampling.accelerated", lambda: accelerator)
    values = np.random.default_rng(0).normal(0.5, 3, FOLLOWERS)
    request = Request(1000, 600, 2, "numpyro", None, False, False)
    drawn = draw_posterior(Partial(centred, values), Hints(), request, 1)[0]["posterior"]
    variance = 1 / (1 + FOLLOWERS / 9.01)
    assert effective_sample_size(drawn["level"]) > 400
    assert drawn["level"].mean() == pytest.approx(variance * values.sum() / 9.01, abs=0.2 * variance**0.5)
    assert drawn["level"].std() == pytest.approx(variance**0.5, rel=0.1)
    assert np.std(drawn["effects"] - drawn["level"][..., None]) == pytest.approx(0.1, rel=0.01)
