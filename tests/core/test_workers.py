"""Work follows the executor as it grows, and takes the shape that an accelerator wants."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import countzoo as cz
from countzoo.inference.running import workers
from countzoo.models.composite.bootstrap import batched_replicate
from tests.compilations import new_code
from tests.families import FAMILIES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size|diverg)")]
MEETINGS = {}


def meet(task, name):
    """Returns only once all parties run at the same time."""
    MEETINGS[name].wait(30)
    return task


def test_a_pool_of_64_threads_runs_64_tasks_at_once():
    MEETINGS["pool"] = threading.Barrier(64)
    with ThreadPoolExecutor(64) as pool:
        assert list(workers.map_tasks(meet, range(128), "pool", executor=pool)) == list(range(128))


def test_workers_that_arrive_late_are_used():
    MEETINGS["cluster"] = threading.Barrier(49)
    options = {
        "processes": False,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(0, threads_per_worker=49, **options) as cluster, Client(cluster) as client:
        late = threading.Thread(target=lambda: time.sleep(0.5) or cluster.scale(1))
        late.start()
        assert list(workers.map_tasks(meet, range(49), "cluster", executor=client)) == list(range(49))
        late.join()


@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_an_accelerator_runs_the_same_chains_as_one_vector(monkeypatch, sampler):
    model = FAMILIES["area"].build()
    # Rounding differs, and long chains would amplify it.
    threaded = model.sample(5, 5, 3, seed=1, sampler=sampler)
    monkeypatch.setattr("countzoo.inference.samplers.sampling.accelerated", lambda: True)
    with new_code() as names:
        together = model.sample(5, 5, 3, seed=1, sampler=sampler)
    assert "vectorised" in names
    pd.testing.assert_frame_equal(together.params, threaded.params, rtol=1e-5)


def test_an_accelerator_batches_the_composite_links_replicates(monkeypatch):
    fit = FAMILIES["composite"].build().fit()
    in_turn = fit.bootstrap(6, seed=1, batch_size=6)
    monkeypatch.setattr("countzoo.models.composite.bootstrap.accelerated", lambda: True)
    assert fit.job(None, None).kernel is batched_replicate
    pd.testing.assert_frame_equal(fit.bootstrap(6, seed=1, batch_size=6).params, in_turn.params, rtol=1e-5)


def test_what_gathers_on_the_host_must_fit_the_host_however_large_the_device(monkeypatch):
    model = FAMILIES["area"].build()
    fit = model.fit()
    monkeypatch.setattr(workers, "free_memory", lambda: 10**15)
    monkeypatch.setattr("countzoo.memory.free_host_memory", lambda: 1000)
    for work in (lambda: model.sample(5, 5, 1), lambda: fit.bootstrap(10)):
        with pytest.raises(cz.InputError, match="GB are free"):
            work()
