"""The steps that every family's command shares: compute, print and write."""

import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from countzoo.cli.folder import figure_name
from countzoo.cli.options import Running
from countzoo.errors import InputError


@contextmanager
def long_run(running: Running, stage: str) -> Iterator[dict[str, Any]]:
    """The `seed`, `checkpoint` and `executor` arguments for one stage, such as "bootstrap"."""
    checkpoint = None if running.checkpoint is None else running.checkpoint / f"{stage}.npz"
    arguments: dict[str, Any] = {"seed": running.seed, "checkpoint": checkpoint}
    if running.scheduler is None:
        yield arguments
        return
    try:
        from distributed import Client

        client = Client(running.scheduler, set_as_default=False, timeout=10)
    except ImportError:
        raise InputError('--scheduler needs Dask. Install countzoo with its "dask" extra.') from None
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {running.scheduler}. Check the address.") from None
    with client:
        yield arguments | {"executor": client}


def outlines(geometry: Path | None, column: str, table: Any) -> Any:
    """The map, if one is given, checked to have every id in the table's column before the work begins."""
    if geometry is None:
        return None
    from countzoo.data.graphs.shapes import locate_shapes, read_shapes
    from countzoo.data.table import Table

    shapes = read_shapes(geometry, column)
    locate_shapes(shapes, Table(table).column(column).dropna())
    return shapes


def analyse(
    model: Any,
    running: Running,
    method: str | Callable[[], Any] | None = None,
    *,
    geometry: Any = None,
    predicting: Mapping[str, Any] | None = None,
    double: bool = False,
    tables: Callable[[Any], Mapping[str, Any]] = lambda result: {},
    display: Any = None,
) -> int:
    """Fit, bootstrap or sample as asked, publish the results, and give the exit status.

    `method` names the estimator, or is a function that fits. `predicting` holds arguments for the fit's `predict` and
    `bootstrap`. `tables(result)` gives further tables to write, by file name without its ending.
    """
    status, prefix, predicting = 0, "", predicting or {}
    scored = {name: value for name, value in predicting.items() if name != "level"}
    if running.bootstrap is not None or not running.sample:
        result = fit = method() if callable(method) else model.fit(method or model.methods[0])
        status = 0 if fit.status.usable else 1
        predicting = predicting if fit.status.usable else scored
        if running.bootstrap is not None and fit.status.usable:
            with long_run(running, "bootstrap") as arguments:
                result, predicting = fit.bootstrap(running.bootstrap, double=double, **scored, **arguments), {}
        publish(
            result,
            running,
            geometry,
            lambda: {"predictions": result.predict(**predicting), **tables(result)},
            display=display,
        )
        prefix = "posterior_"
    if running.sample:
        chosen = {name: getattr(running, name) for name in ("draws", "warmup", "chains", "sampler")}
        with long_run(running, "sample") as arguments:
            posterior = model.sample(
                **{name: value for name, value in chosen.items() if value is not None}, **arguments
            )
        publish(
            posterior,
            running,
            geometry,
            lambda: {"predictions": posterior.predict(), **tables(posterior)},
            prefix,
            display,
        )
    return status


def publish(
    result: Any,
    running: Running,
    geometry: Any,
    tables: Callable[[], Mapping[str, Any]],
    prefix: str = "",
    display: Any = None,
) -> None:
    """Print the summary and the checks. With --out, write the result, `tables()`, the figures and the report."""
    summary = result.summary()
    print(summary, end="\n\n", flush=True)
    from countzoo.inference.optimisers.status import Status
    from countzoo.results.checks import checks_of
    from countzoo.results.export import export_table

    if running.out is not None:
        # The result goes first, so that nothing computed is lost if a later step fails.
        result.save(running.out / f"{prefix}result.countzoo")
    checks = checks_of(result, running.seed or 0) if running.check else None
    if checks is not None:
        print(_in_brief(checks), end="\n\n", flush=True)
    if running.out is None:
        return
    export_table(summary, running.out / f"{prefix}params.csv")
    if getattr(result, "status", None) is Status.NON_FINITE:
        return
    named = tables()
    for name, table in named.items():
        export_table(table, running.out / f"{prefix}{name}.csv")
    if running.xlsx:
        for name, table in {"params": summary, **named}.items():
            export_table(table, running.out / f"{prefix}{name}.xlsx")
    _write_report(result, named["predictions"], geometry, running.out, prefix, display, checks)


def p_in_words(p: float) -> str:
    from countzoo.results.summary import short_p_value

    return f"p = {short_p_value(p)}".replace("= <", "< ")


def _in_brief(checks: Any) -> str:
    failures = [
        textwrap.fill(_as_options(failure), 100, initial_indent="  ", subsequent_indent="    ")
        for failure in checks.failures()
    ]
    if not failures:
        return f"Checks passed: {', '.join(checks.index)}."
    return "\n".join([f"Checks FAILED, {len(failures)} of {len(checks)}:", *failures])


def _as_options(advice: str) -> str:
    """With Python's arguments spelt as the command's: --area-effect "bym2" for area_effect="bym2"."""
    return re.sub(r"\b([a-z_]+)=", lambda found: f"--{found[1].replace('_', '-')} ", advice).replace("  ", " ")


def _write_report(
    result: Any, predictions: Any, geometry: Any, out: Path, prefix: str, display: Any, checks: Any
) -> None:
    from countzoo.data.files.atomic import atomic_file
    from countzoo.plots.canvas import Figure
    from countzoo.plots.display import PLAIN
    from countzoo.plots.report import report_sections, write_page

    sections = report_sections(result, geometry, display or PLAIN)
    write_page(result, sections, predictions, out / f"{prefix}report.html", display or PLAIN, checks)
    for section in sections:
        if isinstance(section.content, Figure):
            with atomic_file(out / (prefix + figure_name(section.heading))) as file:
                file.write(section.content.png())
