"""One self-contained HTML page for any result."""

import base64
import os
from collections.abc import Sequence
from importlib import import_module, resources
from types import SimpleNamespace
from typing import Any

import jinja2
import pandas as pd

from countzoo.data.files.atomic import atomic_file
from countzoo.errors import InputError
from countzoo.forecasting.backtest import Backtest
from countzoo.plots import draws
from countzoo.plots.canvas import Figure
from countzoo.plots.display import PLAIN, Display, legend
from countzoo.plots.section import Section
from countzoo.results.archive import Result
from countzoo.results.bootstrap import Bootstrap
from countzoo.results.checks import Checks, checks_of
from countzoo.results.posterior import Posterior
from countzoo.results.summary import Summary, index_as_columns, readable_p_values, short_number

_MOST_ROWS = 1000


def report(
    result: Any,
    path: str | os.PathLike[str],
    *,
    geometry: Any = None,
    label: str | None = None,
    per: float | None = None,
) -> None:
    """Write one HTML page for a fit, bootstrap, posterior or backtest: the answer, its checks, then the parameters.

    `geometry` gives the areas' outlines. `label` names a column of the data with their names. Rates are shown `per` so
    many units of exposure, by default 1, 1,000 or 100,000 as suits their size. The page needs no other file and runs no
    script. A fit that failed, and any check that fails, are stated at its top.

    >>> import countzoo as cz
    >>> fit = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births").fit()
    >>> cz.report(fit, "sids.html", geometry=cz.load_example("nc_sids_map"), label="county", per=1000)
    """
    display = Display(label, per)
    sections = report_sections(result, geometry, display)
    predictions = getattr(_figures(result), "predictions", type(result).predict)(result)
    write_page(result, sections, predictions, path, display, checks_of(result))


def _figures(result: Any) -> Any:
    return import_module(f"countzoo.plots.{type(result.model).__module__.split('.')[2]}")


def _problem(result: Any) -> Any:
    """A model of many series has one for each, which share their arguments but for the data."""
    model = result.model
    return SimpleNamespace(arguments=model.arguments) if model.arguments.get("by") else model.problem


def report_sections(result: Any, geometry: Any = None, display: Display = PLAIN) -> list[Section]:
    """What the family's module under `plots` shows for this result, then the parameters' spread."""
    if not isinstance(result, Result):
        raise InputError(f"A report needs a fit, bootstrap, posterior or backtest, not {type(result).__name__}.")
    sections = _figures(result).sections(result, geometry, display.settled(_problem(result)))
    if isinstance(result, Bootstrap | Posterior) and result.params.size:
        text = (
            "Each parameter over the bootstrap replicates. The line is the estimate."
            if isinstance(result, Bootstrap)
            else "Each parameter's posterior, one line per chain. The lines should agree."
        )
        sections.append(Section("Uncertainty of the parameters", text, draws.parameters(result)))
    return sections


def write_page(
    result: Any,
    sections: Sequence[Section],
    predictions: pd.DataFrame,
    path: str | os.PathLike[str],
    display: Display = PLAIN,
    checks: Checks | None = None,
) -> None:
    model, summary, problem = result.model, result.summary(), _problem(result)
    table, alarms = display.settled(problem).table(problem, predictions), result.alarms()
    parts = [section for section in sections if section.leads]
    if checks is not None:
        text = f"{checks.title}. A check fails if the difference is beyond chance, and not small."
        parts.append(Section("Checks", text, checks))
    parts.append(Section("Summary" if isinstance(result, Backtest) else "Parameters", model.description(), summary))
    parts += [*(section for section in sections if not section.leads), Section("Predictions", legend(table), table)]
    findings = [finding for section in sections for finding in section.findings]
    if checks is not None and checks["ok"].all():
        findings.append(f"The model passes its {len(checks)} checks against the data.")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8"))
    page = template.render(
        title=model.title,
        alarms=alarms + ([] if checks is None else checks.failures()),
        findings=findings,
        sections=[_rendered(section) for section in parts],
        versions=", ".join(f"{name} {version}" for name, version in result.versions.items()),
    )
    with atomic_file(path) as file:
        file.write(page.encode("utf-8"))


def _rendered(section: Section) -> dict[str, Any]:
    part: dict[str, Any] = {"heading": section.heading, "text": section.text}
    if section.pointable is not None:
        part["map"] = section.pointable
    elif isinstance(section.content, Figure):
        part["image"] = base64.b64encode(section.content.png()).decode()
    elif section.content is not None:
        content = section.content
        table = index_as_columns(content.shown() if isinstance(content, Summary) else readable_p_values(content))
        part["columns"] = list(table.columns)
        part["numeric"] = [kind.kind in "iuf" or name in ("p_value", "estimate") for name, kind in table.dtypes.items()]
        part["rows"] = [[_cell(value) for value in row] for row in table.head(_MOST_ROWS).itertuples(index=False)]
        part["notes"] = list(section.content.notes) if isinstance(section.content, Summary) else []
        if len(table) > _MOST_ROWS:
            part["notes"].append(f"These are the first {_MOST_ROWS:,} of {len(table):,} rows.")
    return part


def _cell(value: Any) -> str:
    if pd.isna(value) or value == "-":
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    return short_number(value) if isinstance(value, float) else str(value)
