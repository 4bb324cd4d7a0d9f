"""Counting what XLA compiles, and what is loaded in its place."""

from contextlib import contextmanager
from unittest.mock import patch

import jax

from countzoo.compiling import kernels


@contextmanager
def new_code():
    """Yields a list of the kernels and JAX operations that this process did not hold yet."""
    names, make = [], kernels.executable

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    def noted(function, *arguments):
        names.append(function.__name__)
        return make(function, *arguments)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with patch.object(kernels, "executable", noted):
            yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
