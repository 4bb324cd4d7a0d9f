"""The `countzoo` command. Modules here import the library inside functions, so that help is instant."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter

import countzoo
from countzoo.errors import FitWarning, InputError

FAMILIES = {
    "area": "Small area estimates from counts, in space and time.",
    "gamma": "Amounts with many zeros, such as burned area.",
    "arma": "Fit and forecast count series, with or without extra zeros.",
    "ungroup": "Fine maps and curves from coarse counts.",
    "synthesis": "Calibrated forecasts for many count series.",
}
_TOOLS = {
    "demo": "Run a family on its bundled example.",
    "info": "Show devices and versions.",
}


def build_app() -> App:
    app = App(
        name="countzoo",
        help="Models for counts over space and time.\n\nExample: countzoo demo",
        help_format="plaintext",
        version=countzoo.__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for name, purpose in (FAMILIES | _TOOLS).items():
        app.command(f"countzoo.cli.{name}:{name}", name=name, help=purpose)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 for a fit that failed, 2 for bad input and 130 after Ctrl-C."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", FitWarning)
        warnings.showwarning = _show_warning
        try:
            return build_app()(arguments, exit_on_error=False, print_error=False) or 0
        except (InputError, CycloptsError) as error:
            print(f"countzoo: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("countzoo: interrupted.", file=sys.stderr)
            return 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"countzoo: warning: {message}", file=sys.stderr)
