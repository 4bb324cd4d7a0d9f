"""How a solver ended: an integer under `jit`, a string enum outside."""

from enum import StrEnum

CONVERGED, BOUNDARY, STEP_LIMIT, NON_FINITE = range(4)


class Status(StrEnum):
    CONVERGED = "converged"
    BOUNDARY = "boundary"
    STEP_LIMIT = "step_limit"
    NON_FINITE = "non_finite"

    @classmethod
    def from_code(cls, code: int) -> "Status":
        return list(cls)[int(code)]

    @property
    def usable(self) -> bool:
        """A boundary is a result; the other two endings are failures."""
        return self in (Status.CONVERGED, Status.BOUNDARY)
