"""Devices, clusters and interruptions change nothing but the time taken."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import countzoo as cz
from countzoo.cli import main
from countzoo.data.examples import example_path
from countzoo.inference.running import batches
from tests.area.support import nc_model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size)")]
SCRIPT = "import sys; from tests.area.support import nc_model; model = nc_model(); fit = model.fit(); "


@pytest.fixture(scope="module")
def fit():
    return nc_model().fit()


class Meddling:
    """An executor that counts its tasks, and calls `act` before the one with this number."""

    def __init__(self, number=None, act=None, inner=None):
        self.number, self.act, self.inner, self.tasks = number, act, inner or ThreadPoolExecutor(1), 0

    def submit(self, *arguments):
        self.tasks += 1
        if self.tasks == self.number:
            self.act()
        return self.inner.submit(*arguments)

    def __getattr__(self, name):
        return getattr(self.inner, name)


def interrupt():
    raise KeyboardInterrupt


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.params, other.params, rtol=1e-7, atol=1e-9)
    pd.testing.assert_frame_equal(one.predict(), other.predict(), rtol=1e-7)


def test_importing_changes_and_loads_nothing():
    check = (
        "import jax; assert not jax.config.jax_enable_x64; assert not {'arviz', 'numpyro', 'matplotlib'} & "
        "set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", SCRIPT + check], check=True)
    subprocess.run(
        [
            sys.executable,
            "-c",
            "import sys, countzoo.cli as c; c.main(['area', '--help']); assert not {'jax', 'pandas'} & "
            "set(sys.modules)",
        ],
        check=True,
    )


def test_sharding_over_virtual_devices(fit, tmp_path):
    work = (
        "import jax; assert jax.device_count() == 3; fit.bootstrap(200, seed=1).save(sys.argv[1]); "
        "model.sample(50, 50, 2, seed=1).save(sys.argv[2])"
    )
    paths = tmp_path / "boot", tmp_path / "post"
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", SCRIPT + work, *paths],
        check=True,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"},
    )
    assert_same(cz.load(paths[0]), fit.bootstrap(200, seed=1))
    assert_same(cz.load(paths[1]), fit.model.sample(50, 50, 2, seed=1))


def test_a_cluster_gives_the_same_results_and_survives_a_killed_worker(fit, tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        killing = Meddling(14, lambda: os.kill(victim, signal.SIGKILL), client)
        assert_same(fit.bootstrap(1500, seed=1, batch_size=50, executor=killing), fit.bootstrap(1500, seed=1))
        assert killing.tasks > 14 and victim not in client.run(os.getpid).values()
        assert_same(fit.model.sample(50, 50, 2, seed=1, executor=client), fit.model.sample(50, 50, 2, seed=1))
        pd.testing.assert_frame_equal(
            *(fit.model.study(fit.params, runs=20, seed=1, executor=where) for where in (client, None))
        )
        arguments = [
            "--formula",
            "deaths ~ nonwhite",
            "--area",
            "fips",
            "--exposure",
            "births",
            "--bootstrap",
            "60",
            "--seed",
            "1",
        ]
        assert (
            main(
                [
                    "area",
                    str(example_path("nc_sids")),
                    *arguments,
                    "--scheduler",
                    cluster.scheduler_address,
                    "--out",
                    str(tmp_path),
                ]
            )
            == 0
        )
    assert_same(cz.load(tmp_path / "result.countzoo"), fit.bootstrap(60, seed=1))


def test_after_ctrl_c_the_same_call_resumes(fit, tmp_path):
    path = tmp_path / "progress"
    with pytest.raises(KeyboardInterrupt):
        fit.bootstrap(2000, batch_size=50, checkpoint=path, executor=Meddling(30, interrupt))
    counting = Meddling()
    resumed = fit.bootstrap(2000, batch_size=50, checkpoint=path, executor=counting)
    assert 0 < counting.tasks < 30
    assert_same(resumed, fit.bootstrap(2000, seed=resumed.seed))
    other = nc_model(fit.simulate(seed=0)).fit()
    for call in (
        lambda: fit.bootstrap(2001, checkpoint=path),
        lambda: fit.bootstrap(2000, seed=1, checkpoint=path),
        lambda: other.bootstrap(2000, checkpoint=path),
    ):
        with pytest.raises(cz.InputError, match="other data, settings"):
            call()


def test_after_a_kill_the_same_call_resumes(fit, tmp_path):
    path = tmp_path / "progress"
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT + "fit.bootstrap(5000, seed=1, checkpoint=sys.argv[1])", path]
    ) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.01)
        child.kill()
    resumed, whole = Meddling(), Meddling()
    assert_same(
        fit.bootstrap(5000, seed=1, checkpoint=path, executor=resumed), fit.bootstrap(5000, seed=1, executor=whole)
    )
    assert 0 < resumed.tasks < whole.tasks


def test_chains_and_studies_resume(fit, tmp_path):
    for name, run in {
        "chains": lambda **options: fit.model.sample(50, 50, 12, seed=1, **options).params,
        "study": lambda **options: fit.model.study(fit.params, runs=120, seed=1, **options),
    }.items():
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path / name, executor=Meddling(11, interrupt))
        counting = Meddling()
        pd.testing.assert_frame_equal(run(checkpoint=tmp_path / name, executor=counting), run())
        assert counting.tasks < 12


def test_a_study_measures_what_the_bootstrap_does(fit):
    study, boot = fit.model.study(fit.params, runs=200, seed=1).loc["laplace"], fit.bootstrap(2000, seed=2)
    errors = boot.params - fit.params
    assert ((study["bias"] - errors.mean()).abs() < 4 * study["bias_mcse"]).all()
    assert ((study["rmse"] - np.sqrt((errors**2).mean())).abs() < 4 * study["rmse_mcse"]).all()
    assert study["coverage"][:2].between(0.9, 0.99).all()


def test_batches_shrink_with_the_memory(monkeypatch):
    assert batches.choose_batch_size(1000) == 125
    monkeypatch.setattr(batches, "free_memory", lambda: 20_000 * batches.cores())
    assert batches.choose_batch_size(1000) == 5


def test_work_beyond_the_free_memory_is_refused(fit, monkeypatch, tmp_path):
    fit.save(tmp_path / "fit")
    monkeypatch.setattr("countzoo.memory.free_host_memory", lambda: 1000)
    for work, remedy in ((lambda: fit.bootstrap(10), "fewer rows"), (lambda: cz.load(tmp_path / "fit"), "larger")):
        with pytest.raises(cz.InputError, match=f"would need about .* GB are free.*{remedy}"):
            work()
