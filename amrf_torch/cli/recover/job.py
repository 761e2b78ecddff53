"""What `amrf recover` is asked to solve, whichever instrument measured it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from amrf_torch.data.recordings import Form

GAIN_TOLERANCE = 0.01  # by which rounded weights may miss the sum of 1 that keeps the units of x


@dataclass(frozen=True)
class Job:
    """Checked measurements, their instrument, and how to hand back the result.

    Attributes:
        y: `(count, M)`, with 0 where it is missing.
        A: a dense or SciPy matrix, a matrix for each signal, or an operator.
        mask: True where y was measured, `(count, M)`. None is everywhere.
        shape: of one signal.
        form: that of the measurements' file, if the signal is in their units.
        causes: the mistakes with this instrument that make a result unreliable.
        noise: from the file of `--noise`: variances `(M,)`, or a covariance.
    """

    y: np.ndarray
    A: Any
    mask: np.ndarray | None
    shape: tuple[int, ...]
    form: Form | None = None
    causes: tuple[str, ...] = ()
    noise: np.ndarray | None = None
