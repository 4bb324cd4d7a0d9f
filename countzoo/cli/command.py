"""What happens around every family's command: checks before the work, and the output folder after it."""

import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from countzoo.cli.folder import Folder, claimed
from countzoo.cli.options import Running, split_words
from countzoo.cli.run import long_run
from countzoo.errors import InputError, check_choice, check_whole

F = TypeVar("F", bound=Callable[..., int])


def command(tables: Callable[[Any], dict[str, Any]], samplers: tuple[str, ...] = ()) -> Callable[[F], F]:
    """Make a function a command. It sees `running.out` as a draft, which becomes the folder's run once it returns.

    `tables(options)` maps the names of the tables that it can write, beside those of every run, to whether it will.
    `samplers` are its own, beside the shared ones.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def run(*arguments: Any, **keywords: Any) -> int:
            bound = inspect.signature(function).bind(*arguments, **keywords)
            bound.apply_defaults()
            options = SimpleNamespace(**bound.arguments)
            running: Running = options.running
            if running.out is None:
                _prepare(running, samplers)
                return function(*arguments, **keywords)
            with claimed(running.out, list(_inputs(options)), running.overwrite) as folder:
                folder.require_free(_planned(options, [name for name, wanted in tables(options).items() if wanted]))
                _prepare(running, samplers)
                bound.arguments["running"] = replace(running, out=folder.draft)
                return _published(folder, lambda: function(*bound.args, **bound.kwargs))

        return cast(F, run)

    return decorate


def _published(folder: Folder, work: Callable[[], int]) -> int:
    try:
        status = work()
        if status and folder.earlier_run():
            print(f"countzoo: the fit failed, so {folder.path} keeps its earlier results.", file=sys.stderr)
            return status
        reports = sorted((file.name for file in folder.draft.glob("*report.html")), key=len)
        folder.publish()
    except BaseException:
        if rescued := folder.rescue():
            print(f"countzoo: {folder.path} is unchanged. What was computed is in {rescued}.", file=sys.stderr)
        raise
    print(f"Written to {folder.path}" + (f": open {' and '.join(reports)}." if reports else "."))
    return status


def _inputs(options: SimpleNamespace) -> Iterator[Path]:
    for value in vars(options).values():
        if isinstance(value, Path):
            yield value
    yield from map(Path, split_words(getattr(options, "agents", ())))


def _planned(options: SimpleNamespace, tables: list[str]) -> list[str]:
    """The files whose names are known beforehand. A figure whose name is taken gets another."""
    running = options.running
    both = running.sample and (running.bootstrap is not None or getattr(options, "first", None) is not None)
    endings = ("csv", "xlsx") if running.xlsx else ("csv",)

    def files(prefix: str, further: list[str]) -> list[str]:
        names = [f"{table}.{ending}" for table in ("params", "predictions", *further) for ending in endings]
        return [prefix + name for name in (*names, "result.countzoo", "report.html")]

    planned = (
        files("", tables) + files("posterior_", tables) * both + ["animation.gif"] * getattr(options, "animate", 0)
    )
    return planned + files("backtest_", []) * (getattr(options, "backtest", None) is not None)


def _prepare(running: Running, samplers: tuple[str, ...]) -> None:
    """Refuse shared options that would fail only after some of the work."""
    from countzoo.inference.resampling.bootstrap import check_replicates

    for name, least in {"bootstrap": 1, "draws": 1, "warmup": 1, "chains": 1, "seed": 0}.items():
        if getattr(running, name) is not None:
            check_whole(f"--{name}", getattr(running, name), least)
    check_replicates(running.bootstrap or 1)
    if running.sampler is not None:
        from countzoo.inference.samplers.sampling import SAMPLERS

        check_choice("sampler", running.sampler, (*SAMPLERS, *samplers))
    if running.checkpoint is not None:
        nearest = next(
            folder for folder in (running.checkpoint, *running.checkpoint.absolute().parents) if folder.exists()
        )
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise InputError(f"Cannot write to {running.checkpoint}. Name a folder with --checkpoint.")
    # Connecting shows whether the scheduler answers.
    with long_run(running, "check"):
        pass
