"""The area and Gamma kernels, and the shared samplers, are ready for a GPU. Other families test their own."""

from functools import partial

import pytest

from countzoo.inference.latent.estimation import Estimator, Start, estimate
from countzoo.inference.running.batches import run_batch
from countzoo.inference.running.runtime import keys
from tests.area.support import fires_model, nc_model
from tests.families import FAMILIES
from tests.lowering import assert_lowers_for_cuda, assert_sampler_lowers

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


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
