"""GPU readiness without a GPU."""

import re
from functools import partial

import jax
import numpy as np

import countzoo as cz
from countzoo.inference.running.runtime import keys
from countzoo.inference.samplers import nuts, target
from countzoo.inference.samplers.geometry import Shear


def assert_lowers_for_cuda(jitted, *arguments, **keywords):
    """The function lowers for CUDA, in double precision, and never calls back to the host."""
    jitted = getattr(jitted, "jitted", jitted)
    with jax.enable_x64(True):
        text = jitted.trace(*arguments, **keywords).lower(lowering_platforms=("cuda",)).as_text()
        calls = set(re.findall(r"custom_call @(\w+)", text))
        # Export allows only custom calls with a stability guarantee, which is no concern here.
        waived = [jax.export.DisabledSafetyCheck.custom_call(name) for name in calls if "callback" not in name]
        exported = jax.export.export(jitted, platforms=["cuda"], disabled_checks=waived)(*arguments, **keywords)
    assert exported.platforms == ("cuda",)
    assert not [name for name in calls if "callback" in name or "lapack" in name]


def assert_sampler_lowers(model, blackjax=False, dense_mass=False):
    """With two chains as one vector, as on an accelerator."""
    program, tuning = cz.reparameterised(model.program), nuts.Tuning(10, 0.8, dense_mass)
    points, both = np.zeros((2, jax.eval_shape(target.layout, program, {})[0].size)), keys(0, 2)
    starts = target.Position(points, np.zeros(2), points)
    shears = Shear(np.zeros((2, 1), int), np.zeros((2, 1)), points[:, None])
    if blackjax:
        warm_up = jax.jit(partial(nuts.vectorised, nuts._blackjax_warm_up))
        assert_lowers_for_cuda(warm_up, program, tuning, (starts.point, both))

    @jax.jit
    def chains(starts):
        state = nuts.vectorised(nuts._numpyro_start, None, tuning, (starts, both, points + 1))
        return nuts.vectorised(nuts._numpyro_run, program, tuning, (state, shears))[1]

    assert_lowers_for_cuda(chains, starts)
