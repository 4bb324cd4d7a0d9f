"""Arrays padded to a few sizes, so that similar models share their compiled code."""

from typing import Any

import numpy as np


def padded_length(length: int, least_step: int, per_doubling: int = 4) -> int:
    """A multiple of `least_step`. Long ones have so many sizes to each doubling, which is a power of 2."""
    step = max(least_step, 2 ** length.bit_length() // (2 * per_doubling))
    return -(-length // step) * step


def padded_to(values: Any, shape: tuple[int, ...], fill: float = 0) -> Any:
    """`values` in the first corner of an array of this shape, or of these first axes. None stays None."""
    if values is None:
        return None
    values = np.asarray(values)
    larger = np.full((*shape, *values.shape[len(shape) :]), fill, values.dtype)
    larger[tuple(map(slice, values.shape))] = values
    return larger


def cropped(values: Any, shape: tuple[int, ...]) -> Any:
    """The way back from `padded_to`."""
    return None if values is None else values[tuple(map(slice, shape))]
