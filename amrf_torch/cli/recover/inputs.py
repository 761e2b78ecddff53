"""The files of `amrf recover`, read, checked against each other and laid out for a model."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from jsonargparse import Namespace
from torch import Tensor

from amrf_torch.data.arrays import dense, read_stored
from amrf_torch.data.problems import arrange_matrix, arrange_measurements, find_axis
from amrf_torch.data.references import split_reference

FINITE = "finite"  # the mask of the measurements that are numbers

_log = logging.getLogger(__name__)


def read_problem(options: Namespace, device: torch.device) -> tuple[Tensor, Any, Tensor | None]:
    """Return y `(count, M)`, A as a tensor or a SciPy sparse matrix, and the mask of y."""
    shape = tuple(options.shape)
    matrix = _read(options, "matrix", math.prod(shape))
    _check_finite(matrix, options.matrix, "expected finite values")
    matrix = arrange_matrix(matrix, shape, options.order)
    y = _read_like_y(options, "measurements", matrix)
    mask = _read_mask(options, y, matrix)
    if mask is not None:
        y = np.where(mask, y, y.dtype.type(0))
    _check_finite(y, options.measurements, f"to leave such measurements out, add --mask {FINITE}")
    if np.iscomplexobj(y) and not (np.iscomplexobj(matrix) or options.complex):
        raise ValueError("y is complex and A is real, so the signal is complex; add --complex")
    if (axis := find_axis(y)) is not None:
        _log.warning(
            "signal %d of %s rises steadily, as a time or an index does. If it is one, choose "
            "the other columns, as in %s:2-.",
            *(axis, options.measurements, options.measurements),
        )
    # Single precision if that loses nothing, or if the device has no other.
    widest = np.result_type(y.dtype, matrix.dtype, np.float32)
    single = widest in (np.float32, np.complex64) or device.type == "mps"
    measured = None if mask is None else torch.from_numpy(mask).to(device)
    return _convert(y, single, device), _convert(matrix, single, device), measured


def read_basis(options: Namespace) -> str | np.ndarray | None:
    """Return the basis's name, or the atoms `(N, K)` of its file."""
    # The dot in a wavelet's name, such as bior2.2, is followed by a digit.
    if options.basis is None or not split_reference(options.basis)[0].suffix[1:2].isalpha():
        return options.basis
    shape = tuple(options.shape)
    atoms = dense(_read(options, "basis", math.prod(shape)), options.basis)
    _check_finite(atoms, options.basis, "expected finite values")
    if atoms.ndim != 2 or len(atoms) != math.prod(shape):
        raise ValueError(
            f"{options.basis} is {atoms.shape}, but a dictionary for the shape {shape} must be "
            f"({math.prod(shape)}, K), with an atom in each column"
        )
    return np.ascontiguousarray(arrange_matrix(atoms.T, shape, options.order).T)


def input_files(options: Namespace) -> list[Path]:
    """Return the files that no output may replace."""
    names = (options[role] for role in ("matrix", "measurements", "mask", "basis", "weights"))
    return [split_reference(name)[0] for name in names if name]


def _read(options: Namespace, role: str, length: int, *, allow_missing: bool = False) -> Any:
    array = read_stored(
        options[role],
        key=options.get(f"{role}_key"),
        option=f"--{role}-key" if role in ("matrix", "measurements") else "a colon",
        decimal=options.decimal,
        length=length,
        allow_missing=allow_missing,
    )
    return array.tocsr() if scipy.sparse.issparse(array) else dense(array, options[role])


def _read_like_y(options: Namespace, role: str, matrix: Any) -> np.ndarray:
    allow_missing = role == "measurements" and options.mask is not None
    stored = _read(options, role, matrix.shape[-2], allow_missing=allow_missing)
    return arrange_measurements(
        dense(stored, options[role]), matrix, options.signals, options.order
    )


def _read_mask(options: Namespace, y: np.ndarray, matrix: Any) -> np.ndarray | None:
    if options.mask is None:
        return None
    if options.mask == FINITE:
        return np.isfinite(y)
    try:
        mask = _read_like_y(options, "mask", matrix)
    except ValueError as error:
        raise ValueError(f"--mask is read as the measurements are: {error}") from error
    # An image of a mask has 255 where a table has 1.
    if len(mask) not in (1, len(y)) or not np.isin(mask, (0, 1, 255)).all():
        raise ValueError(
            f"--mask must hold 1 where y was measured and 0 where it is missing, for one signal or "
            f"for all {len(y)}; got {len(mask)}, with values from {mask.min()} to {mask.max()}"
        )
    return np.broadcast_to(mask != 0, y.shape).copy()


def _check_finite(array: Any, source: str, remedy: str) -> None:
    is_sparse = scipy.sparse.issparse(array)
    values = array.data if is_sparse else array
    if not (finite := np.isfinite(values)).all():
        index = tuple(map(int, np.unravel_index(finite.argmin(), values.shape)))
        place = "" if is_sparse else f" at index {index}"
        raise ValueError(f"{source} holds {values[index]}{place}; {remedy}")


def _convert(array: Any, single: bool, device: torch.device) -> Any:
    real, complex_ = (np.float32, np.complex64) if single else (np.float64, np.complex128)
    dtype = complex_ if np.iscomplexobj(array) else real
    if scipy.sparse.issparse(array):
        return array.astype(dtype, copy=False)
    return torch.from_numpy(np.ascontiguousarray(array, dtype)).to(device)
