"""Models for counts over space and time, each a NumPyro program and a jitted classical fit."""

from typing import TYPE_CHECKING

from countzoo._lazy import lazy_exports
from countzoo.errors import FitWarning, InputError

__version__ = "0.1.0"

_HOMES = {
    "AreaPoisson": "models.area.model",
    "load": "models.loading",
    "load_example": "data.examples",
    "read_table": "data.reader",
}
__all__ = ["FitWarning", "InputError", "__version__"]
__all__ += list(_HOMES)

if TYPE_CHECKING:
    from countzoo.data.examples import load_example as load_example
    from countzoo.data.reader import read_table as read_table
    from countzoo.models.area.model import AreaPoisson as AreaPoisson
    from countzoo.models.loading import load as load
else:
    __getattr__ = lazy_exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
