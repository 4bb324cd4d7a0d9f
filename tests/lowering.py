"""GPU readiness without a GPU."""

import re

import jax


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
