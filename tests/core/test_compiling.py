"""Kept code saves time and changes nothing else."""

import json
import os
import stat
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from threadpoolctl import threadpool_info, threadpool_limits

from countzoo.compiling import executables, kernels, store
from countzoo.compiling.kernels import compiled
from countzoo.compiling.ordering import ordered, restored
from countzoo.inference.latent.quadrature import _mode
from countzoo.inference.running.workers import map_tasks
from tests.compilations import new_code
from tests.families import FAMILIES

LATER_PROCESS = """
import json, warnings, jax, numpyro.distributions as dist
from countzoo.inference.running.checkpoint import fingerprint
from tests.area.support import nc_model
warnings.simplefilter("ignore")
events, settings = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
priors = {"sd_area": dist.Gamma(2.0, 7.0), "nonwhite": dist.Normal(1.0, 3.0)}
model = nc_model()
found = [*model.fit().params, *model.sample(50, chains=1, seed=1, sampler="laplace", priors=priors).params.mean()]
assert settings.items() <= jax.config.values.items()
print(json.dumps([sum("backend_compile" in event for event in events), found, fingerprint(priors)]))
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(kernels, "_slots", type(kernels._slots)())
    return tmp_path / "countzoo" / "kernels"


@pytest.fixture
def compiles(monkeypatch):
    """Runs a kernel as a new process would, checks its answer, and says whether it was compiled."""
    made, compile_ = [], executables._compile
    monkeypatch.setattr(executables, "_compile", lambda *arguments: made.append(1) or compile_(*arguments))

    def run(size=3):
        kernels.forget()
        made.clear()
        # A count equal to its mean leaves the effect at 0.
        np.testing.assert_allclose(_mode(*np.full((3, size), 4.0, np.float32))[0], 0, atol=1e-5)
        return bool(made)

    return run


def test_later_processes_compile_nothing_and_give_the_same_digits(tmp_path):
    """Whatever their hash seeds, which order the fields of NumPyro's priors, and beside JAX's own cache."""
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run(folder, hash_seed):
        environment = os.environ | own | {"XDG_CACHE_HOME": str(tmp_path / folder), "PYTHONHASHSEED": str(hash_seed)}
        return json.loads(subprocess.check_output([sys.executable, "-c", LATER_PROCESS], env=environment))

    first, _, later = run("one", 1), run("other", 1), run("other", 2)
    assert first[0] > 0 and later == [0, *first[1:]]


def test_priors_keep_their_fields_in_any_order(monkeypatch):
    prior = dist.TransformedDistribution(dist.Normal(1.0, 3.0), dist.transforms.AffineTransform(5.0, 7.0))
    leaves, structure = jax.tree.flatten(ordered(prior))
    turned = dist.Normal.gather_pytree_data_fields()[::-1]
    monkeypatch.setattr(dist.Normal, "gather_pytree_data_fields", classmethod(lambda _: turned))
    assert jax.tree.flatten(ordered(prior)) == (leaves, structure)
    again = restored(structure.unflatten(leaves)).base_dist
    assert (again.loc, again.scale) == (1.0, 3.0)


def test_the_cache_is_private_and_safe_to_delete(cache, compiles):
    assert compiles() and not compiles()
    (entry,) = cache.iterdir()
    assert (stat.S_IMODE(cache.stat().st_mode), stat.S_IMODE(entry.stat().st_mode)) == (0o700, 0o600)
    entry.unlink()
    cache.rmdir()
    assert compiles() and not compiles()
    cache.chmod(0o777)
    assert compiles()


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-9], lambda old: old[:-1] + b"x"])
def test_a_damaged_entry_is_replaced(cache, compiles, damage):
    compiles()
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_a_cache_that_is_off_or_unwritable_costs_only_time(cache, compiles, monkeypatch):
    monkeypatch.setenv(store.SWITCH, "off")
    assert compiles() and compiles() and not cache.parent.exists()
    monkeypatch.delenv(store.SWITCH)
    cache.parent.touch()
    assert compiles() and compiles()


def test_the_cache_drops_what_was_used_longest_ago(cache, compiles, monkeypatch):
    compiles(3)
    (first,) = cache.iterdir()
    monkeypatch.setattr(store, "LIMIT", 2.5 * first.stat().st_size)
    compiles(5)
    for entry in cache.iterdir():
        os.utime(entry, (0, 0))
    assert not compiles(3) and compiles(7) and len(list(cache.iterdir())) == 2
    assert not compiles(3) and compiles(5)


def test_code_that_depends_on_the_users_own_is_not_kept(cache):
    apply = compiled()(lambda function, value: function(value))
    assert apply(jax.tree_util.Partial(lambda value: 2 * value), 3.0) == 6
    assert not list(cache.iterdir())


def test_tasks_run_on_one_blas_thread_and_leave_the_setting_as_it_was():
    def threads(*_):
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        assert list(map_tasks(threads, range(3), None, threads=2)) == [{1}] * 3
        assert threads() == before


def variants(name):
    """The family's model, then with a few rows fewer and with another covariate."""
    family, generator = FAMILIES[name], np.random.default_rng(0)
    if name == "composite":
        counts, cells = family.tables.values()
        cells = cells.assign(z=generator.normal(size=len(cells)))
        fewer = {"counts": counts[:-1], "cells": cells[cells["unit"] != counts["unit"].iloc[-1]]}
        return [{}, fewer, {"cells": cells, "covariates": "~ z"}]
    data = family.tables["data"]
    if name == "synthesis":
        return [{}, {"data": data[data["week"] < data["week"].max()]}]
    # The hurdle model pools rows that are alike, so one that told them apart would change its size.
    values = data["elevation"] if name == "gamma" else generator.normal(size=len(data))
    wider = {"data": data.assign(z=values), "formula": family.options["formula"] + " + z"}
    return [{}, {"data": data[:-3]}, wider]


@pytest.mark.filterwarnings("ignore::countzoo.errors.FitWarning")
@pytest.mark.parametrize("name", FAMILIES)
def test_another_covariate_or_a_few_rows_fewer_compile_nothing(name):
    first, *others = variants(name)
    FAMILIES[name].build(**first).fit().predict()
    for changes in others:
        with new_code() as names:
            FAMILIES[name].build(**changes).fit().predict()
        assert not names


@pytest.mark.parametrize("name", ["area", "gamma"])
def test_padding_changes_no_result(name, monkeypatch):
    padded = FAMILIES[name].build().fit()
    expected = padded.predict()
    monkeypatch.setattr("countzoo.inference.latent.padding.padded_length", lambda length, *_: length)
    with new_code() as names:
        plain = FAMILIES[name].build().fit()
    assert "estimate" in names and plain.loglik == pytest.approx(padded.loglik, abs=1e-7)
    pd.testing.assert_series_equal(plain.se, padded.se, rtol=1e-4)
    pd.testing.assert_frame_equal(plain.predict(), expected, rtol=1e-5)
