"""The job of `--matrix`: a matrix, one for each signal, or a stack of patterns."""

import logging
import math
from typing import Any

import numpy as np
from jsonargparse import Namespace

from amrf_torch.cli.recover import inputs
from amrf_torch.cli.recover.job import GAIN_TOLERANCE, Job
from amrf_torch.data.limits import check_signal_size
from amrf_torch.data.problems import arrange_matrix, arrange_measurements, find_axis
from amrf_torch.data.recordings import Form, form_of, is_picture

_log = logging.getLogger(__name__)


def matrix_job(options: Namespace) -> Job:
    """Read A and y, and lay them out for each other."""
    stored = inputs.read(options, "matrix", options.shape and math.prod(options.shape))
    inputs.check_finite(stored, options.matrix, "expected finite values")
    if (patterns := _patterns(options, stored)) is not None:
        shape = tuple(options.shape or patterns.shape[1:])
        check_signal_size(shape, "--shape")
        matrix = patterns.reshape(len(patterns), -1)
    elif options.shape or options.graph or options.mesh:
        shape = tuple(options.shape or stored.shape[-1:])
        matrix = arrange_matrix(stored, shape, options.order)
    else:
        raise ValueError(
            f"the matrix is {stored.shape}, which does not tell the shape of a signal; add --shape"
        )
    y = _read_like_y(options, "measurements", matrix)
    mask = _read_mask(options, y, matrix)
    y = inputs.without_missing(options, y, mask)
    if (axis := find_axis(y)) is not None:
        _log.warning(
            "signal %d of %s rises steadily, as a time or an index does. If it is one, choose "
            "the other columns, as in %s:2-.",
            *(axis, options.measurements, options.measurements),
        )
    causes: tuple[str, ...] = ("A is not the matrix that measured y, or --shape is wrong",)
    if patterns is None and len(shape) > 1:
        by_columns = "A acts on MATLAB's x(:) (add --order F)"
        by_rows = "A acts on x row by row (leave out --order F)"
        causes = (by_rows if options.order == "F" else by_columns, *causes)
    form, noise = _form(options, y, matrix), _read_noise(options, matrix)
    return Job(y, matrix, mask, shape, form, causes, noise)


def _patterns(options: Namespace, stored: Any) -> np.ndarray | None:
    """Return `(M, *shape)` if the array is a stack of patterns, and None if it is matrices."""
    if stored.ndim not in (3, 4) or _is_a_matrix_for_each(options, stored):
        return None
    matlab = np.moveaxis(stored.T, -1, -2)  # from (H, W, M) or (H, W, C, M)
    stacks = [matlab, stored] if inputs.is_from_matlab(options, "matrix") else [stored, matlab]
    if is_picture(inputs.file_of(options, "matrix")):
        stacks = [stored]
    if options.shape:
        sides = tuple(side for side in options.shape if side > 1)
        stacks = [stack for stack in stacks if stack[0].squeeze().shape == sides]
    if not stacks:
        return None
    y = inputs.read_dense(options, "measurements", len(stacks[0]))
    return next((stack for stack in stacks if len(stack) in (*y.shape, y.size)), stacks[0])


def _is_a_matrix_for_each(options: Namespace, stored: np.ndarray) -> bool:
    """Tell whether the array fits y, and any `--shape`, as `(count, M, N)`."""
    if stored.ndim != 3 or (options.shape and stored.shape[-1] != math.prod(options.shape)):
        return False
    try:
        _read_like_y(options, "measurements", stored)
    except ValueError:
        return False
    return True


def _read_like_y(options: Namespace, role: str, matrix: Any) -> np.ndarray:
    stored = inputs.read_dense(options, role, matrix.shape[-2])
    if is_picture(inputs.file_of(options, role)) and stored.ndim > 2:
        # Colours and pages make one signal if A has a row for each of their values.
        stored = (
            stored.ravel() if stored.size == matrix.shape[-2] and options.order == "C" else stored
        )
    return arrange_measurements(stored, matrix, options.signals, options.order)


def _read_mask(options: Namespace, y: np.ndarray, matrix: Any) -> np.ndarray | None:
    if options.mask is None:
        return None
    if options.mask == inputs.FINITE:
        return np.isfinite(y)
    try:
        mask = _read_like_y(options, "mask", matrix)
    except ValueError as error:
        raise ValueError(f"--mask is read as the measurements are: {error}") from error
    if len(mask) not in (1, len(y)):
        raise ValueError(f"--mask must be for one signal or for all {len(y)}; got {len(mask)}")
    return np.broadcast_to(inputs.measured_places(mask, options.mask), y.shape).copy()


def _read_noise(options: Namespace, matrix: Any) -> np.ndarray | None:
    if not inputs.has_noise_file(options):
        return None
    rows = matrix.shape[-2]
    if (stored := inputs.read_dense(options, "noise", rows)).shape == (rows, rows):
        return stored
    one = matrix[0] if matrix.ndim == 3 else matrix
    try:
        return inputs.shared_variances(_read_like_y(options, "noise", one), options.noise)
    except ValueError as error:
        raise ValueError(f"--noise is ({rows}, {rows}), or read as y is: {error}") from error


def _form(options: Namespace, y: np.ndarray, matrix: Any) -> Form | None:
    """Return the form of y's file if x is in its units, as when A picks or averages values."""
    gains = np.asarray(matrix.sum(-1))
    if abs(np.median(gains.real) - 1) > GAIN_TOLERANCE:
        return None
    form = form_of(path := inputs.file_of(options, "measurements"), y)
    return form if is_picture(path) or form.rate else None
