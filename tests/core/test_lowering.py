"""The area and Gamma kernels, and the shared samplers, are ready for a GPU. Other families test their own."""

from functools import partial

import jax
import numpy as np
import pytest

import countzoo as cz
from countzoo.inference.latent.estimation import Estimator, Start, estimate
from countzoo.inference.running.batches import run_batch
from countzoo.inference.running.runtime import keys
from countzoo.inference.samplers import nuts, target
from tests.area.support import fires_model, nc_model
from tests.families import FAMILIES
from tests.lowering import assert_lowers_for_cuda

pytestmark = pytest.mark.usefixtures("x64")
KEY = keys(0, 1)[0]


def assert_sampler_lowers(model, blackjax=False):
    program, tuning = cz.reparameterised(model.program), nuts.Tuning(10, 0.8, False)
    shapes = jax.eval_shape(target.starting_point, program, {}, 0.1, KEY)
    starts, both = jax.tree.map(lambda like: np.zeros((2, *like.shape)), shapes), keys(0, 2)
    if blackjax:
        warm_up = jax.jit(partial(nuts.vectorised, nuts._blackjax_warm_up))
        assert_lowers_for_cuda(warm_up, program, tuning, (starts.point, both))

    @jax.jit
    def chains(starts):
        state = nuts.vectorised(nuts._numpyro_start, None, tuning, (starts, both))
        return nuts.vectorised(nuts._numpyro_run, program, tuning, state)[1]

    assert_lowers_for_cuda(chains, starts)


@pytest.mark.parametrize("build", [nc_model, partial(fires_model, area_effect="sar")])
def test_area_kernels(build):
    model = build()
    own = model.problem.own
    assert_lowers_for_cuda(estimate, own.latent, own.data, Start.at(own.latent, model.problem.start), Estimator())
    job = model.fit().job(None, None)
    assert_lowers_for_cuda(run_batch, job.kernel, 1, keys(0, 4), job.shared)
    assert_sampler_lowers(model, blackjax=build is nc_model)


def test_gamma_kernels():
    model = FAMILIES["gamma"].build()
    job = model.fit().job(None, None)
    assert_lowers_for_cuda(run_batch, job.kernel, 1, keys(0, 4), job.shared)
    assert_sampler_lowers(model)
