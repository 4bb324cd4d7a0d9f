"""Checks of what will be asked of a fit, for callers that want to fail before the search, fit and bootstrap."""

from collections.abc import Mapping
from typing import Any

from countzoo.data.ids import locate_ids
from countzoo.data.table import Table
from countzoo.errors import InputError, check_whole
from countzoo.models.arma.backtest import backtest_origins
from countzoo.models.arma.forecast import future_rows, require_room
from countzoo.results.comparison import restrictions


def check_requests(
    model: Any,
    *,
    ahead: Mapping[str, Any] | None,
    hypothesis: str | None,
    first: Any,
    horizon: int,
    starts: int | None,
) -> None:
    if starts is not None:
        check_whole("starts", starts)
    if hypothesis is not None:
        restrictions(hypothesis, model.problem.parameters.names)
    if first is not None:
        require_room(check_whole("horizon", horizon), 2)
        backtest_origins(model.problem, (first, None), horizon, 1)
    if ahead is None:
        return
    if not model.series:
        future_rows(model.problem, ahead["steps"], ahead["data"])
    for name, member in model.series.items():
        rows = ahead["data"]
        if rows is not None:
            rows = rows[locate_ids(Table(rows).ids(model.arguments["by"]), [name]) == 0]
        try:
            if rows is None or len(rows):
                future_rows(member.problem, ahead["steps"], rows)
        except InputError as error:
            raise InputError(f"Series {name!r}: {error}") from None
