"""The check of `bounds=`."""

import math
from collections.abc import Sequence
from typing import Any

from amrf_torch.estimators.base import Bounds

BoundsLike = Sequence[float | None] | None


def check_bounds(bounds: Any, complex_signal: bool) -> Bounds | None:
    """Return two floats with None for an open side, or None if both sides are open."""
    if bounds is None:
        return None
    try:
        low, high = bounds
        low, high = (
            float(-math.inf if low is None else low),
            float(math.inf if high is None else high),
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (low, high), each a number or None for an open side, got {bounds!r}."
        ) from None
    if not low < high:
        raise ValueError(f"bounds must have low < high, got {bounds!r}.")
    if (low, high) == (-math.inf, math.inf):
        return None
    if complex_signal:
        raise ValueError("bounds apply to real signals. Leave out bounds= or complex_signal=True.")
    return None if low == -math.inf else low, None if high == math.inf else high
