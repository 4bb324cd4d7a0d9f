"""Simulation studies of any model's estimators."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countzoo.errors import FitWarning, InputError, check_share, check_whole
from countzoo.inference.optimisers.status import BOUNDARY, NON_FINITE, Status
from countzoo.inference.running.checkpoint import Checkpoint, PathLike, fingerprint, resumable_map
from countzoo.inference.running.workers import Executor, progress_bar
from countzoo.results import scores
from countzoo.results.codec import encode
from countzoo.results.summary import Summary

_RUNS_PER_TASK = 10


def run_study(
    model: Any,
    params: Mapping[str, float] | pd.Series,
    methods: Sequence[str] | None,
    runs: int,
    seed: int | None,
    level: float,
    executor: Executor | None,
    checkpoint: PathLike | None,
    progress: bool | None,
) -> Summary:
    methods = [methods] if isinstance(methods, str) else list(methods or model.methods[:1])
    for method in methods:
        model.require_method(method)
    runs, level = check_whole("runs", runs, least=2), check_share("level", level)
    # Simulating once here lets wrong parameters raise, where later errors count as failed runs.
    model.simulate(params, seed=0)
    truth = pd.Series(dict(params), dtype=float)
    shared = model, truth, methods, level
    store = Checkpoint(checkpoint, (checkpoint and content_digest(shared), runs), seed)
    tasks = [(store.seed, range(first, min(first + _RUNS_PER_TASK, runs))) for first in range(0, runs, _RUNS_PER_TASK)]
    with progress_bar(len(tasks), "study", progress) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        results = resumable_map(_run, tasks, shared, store, executor=executor, done=bar.update)
    values, status = (np.concatenate([result[name] for result in results]) for name in ("values", "status"))
    tables = {method: _scores(truth, values[:, place], status[:, place]) for place, method in enumerate(methods)}
    note = (
        f"{runs} simulated data sets, seed {store.seed}. Coverage is of {100 * level:g}% Wald intervals, over the "
        "fits that have one. Columns that end in _mcse are Monte Carlo errors. Failed fits are left out."
    )
    return Summary.of(pd.concat(tables, names=["method", "parameter"]), f"Simulation study. {model.title}", [note])


def content_digest(value: Any) -> str:
    """A checkpoint's fingerprint for anything that can be saved, models included."""
    return fingerprint(json.dumps(encode(value, fingerprint)))


def _run(task: tuple[int, range], shared: tuple[Any, pd.Series, list[str], float]) -> dict[str, np.ndarray]:
    (seed, numbers), (model, truth, methods, level) = task, shared
    values = np.full((len(numbers), len(methods), len(truth), 3), np.nan)
    status = np.full(values.shape[:2], NON_FINITE)
    for row, number in enumerate(numbers):
        run_seed = int(np.random.SeedSequence([seed, number]).generate_state(1, np.uint64)[0])
        try:
            simulated = model.replaced(**{model.data_argument: model.simulate(truth, seed=run_seed)})
        except InputError:
            # Such as a data set of zeros alone, which has no estimate.
            continue
        for place, method in enumerate(methods):
            fit = simulated.fit(method)
            values[row, place] = fit.summary(level).reindex(truth.index)[["estimate", "lower", "upper"]]
            status[row, place] = list(Status).index(fit.status)
    return {"values": values, "status": status}


def _scores(truth: pd.Series, values: np.ndarray, status: np.ndarray) -> pd.DataFrame:
    estimate, lower, upper = (pd.DataFrame(part.T, columns=truth.index) for part in values[status <= BOUNDARY].T)
    error = estimate - truth
    covered = pd.DataFrame(scores.covered(truth, lower, upper), columns=truth.index)
    with np.errstate(invalid="ignore"):
        rmse = (error**2).mean() ** 0.5
        columns = {
            "truth": truth,
            "bias": error.mean(),
            "bias_mcse": error.sem(),
            "rmse": rmse,
            "rmse_mcse": (error**2).sem() / (2 * rmse),
            "coverage": covered.mean(),
            "coverage_mcse": covered.sem(),
        }
    return pd.DataFrame(columns).assign(boundary=np.sum(status == BOUNDARY), failed=np.sum(status > BOUNDARY))
