"""Bringing a user's y and A into the layout that the models expect."""

import logging
import math
from typing import Any

import numpy as np

MIN_AXIS_LENGTH = 10  # so many measurements rise throughout by chance once in 10! signals

_log = logging.getLogger(__name__)


def arrange_matrix(matrix: Any, shape: tuple[int, ...], order: str) -> Any:
    """Return `(M, N)` or `(count, M, N)`, acting on a signal flattened row by row.

    With order "F" the given matrix acts on each channel's columns in turn, which is MATLAB's
    `x(:)` of an H x W or H x W x C image. A SciPy matrix in compressed rows stays one.
    """
    size = math.prod(shape)
    if matrix.ndim not in (2, 3):
        raise ValueError(f"the matrix must be (M, N) or (count, M, N), got {matrix.shape}")
    if matrix.shape[-1] != size:
        transposed = size in matrix.shape[:-1]
        layout = "(M, N)" if matrix.ndim == 2 else "(count, M, N)"
        raise ValueError(
            f"the matrix is {matrix.shape}, but a signal of shape {shape} needs {size} columns; "
            + (f"save the matrix transposed, as {layout}" if transposed else "check --shape")
        )
    if order == "F" and len(shape) > 1:
        stored = np.arange(size).reshape(-1, shape[-1], shape[-2]).swapaxes(1, 2).ravel()
        return matrix[:, stored] if matrix.ndim == 2 else matrix[:, :, stored]
    return matrix


def arrange_measurements(
    y: np.ndarray, matrix: Any, signals: str | None, order: str = "C"
) -> np.ndarray:
    """Return `(count, M)`. `signals` is "rows", "columns", or None to go by the sizes.

    Where neither fits, y may be frames of M pixels, which are flattened in this `order`.
    """
    length = matrix.shape[-2]
    if y.ndim < 2:
        layouts = {"rows": y.reshape(1, -1), "columns": y.reshape(1, -1)}
        signals = signals or "rows"
    else:
        # Beyond two axes, the others only count signals, as in (count, 1, M) or (count, M, 1).
        table = y.squeeze(-1) if y.ndim > 2 and y.shape[-1] == 1 else y
        layouts = {"rows": table.reshape(-1, table.shape[-1])}
        layouts["columns"] = table.reshape(len(table), -1).T
    fitting = [
        layout
        for name, layout in layouts.items()
        if signals in (None, name) and layout.shape[1] == length
    ]
    if not fitting and signals is None:
        fitting = _frames(y, length, order)
    if not fitting:
        raise ValueError(
            f"the measurements are {y.shape}, but the matrix has {length} rows; expected "
            f"{signals or 'rows or columns'} of {length} values, one for each signal"
        )
    if len(fitting) > 1 and length > 1:
        raise ValueError(
            f"the measurements are {y.shape}, so each row or each column could be a signal; say "
            "which with --signals rows or --signals columns"
        )
    if matrix.ndim == 3 and len(matrix) not in (1, len(fitting[0])):
        raise ValueError(
            f"got {len(matrix)} matrices for {len(fitting[0])} signals; expected one matrix, "
            "or one for each signal"
        )
    return fitting[0]


def find_axis(y: np.ndarray) -> int | None:
    """Return the first of several signals `(count, M)` that looks like a time or an index."""
    if y.shape[1] < MIN_AXIS_LENGTH:
        return None
    rises = (y.real[:, 1:] > y.real[:, :-1]).all(1)
    return int(rises.argmax()) if rises.any() and not rises.all() else None


def _frames(y: np.ndarray, length: int, order: str) -> list[np.ndarray]:
    """Return the one layout of y as images `(H, W)`, `(count, H, W)` or `(H, W, count)`, if any."""
    if y.ndim not in (2, 3):
        return []
    for stack in [y[None]] if y.ndim == 2 else [y, np.moveaxis(y, -1, 0)]:
        if stack[0].size == length:
            _log.warning(
                "took the measurements %s for %d frame(s) of %dx%d, each read %s (see --order).",
                *(y.shape, *stack.shape, "column by column" if order == "F" else "row by row"),
            )
            return [(stack.swapaxes(1, 2) if order == "F" else stack).reshape(-1, length)]
    return []
