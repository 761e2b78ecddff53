"""Missing measurements: their rows are left out of the problem, so every estimator serves them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from amrf_torch._tensors import Array, as_tensor, from_table
from amrf_torch.models.problem import Problem
from amrf_torch.operators.base import LinearOperator
from amrf_torch.operators.rows import check_mask, gather, scatter


def take_mask(y: Any, mask: Array | None) -> tuple[Any, Tensor | None]:
    """Return y with 0 where it is missing, and where it was measured, or None for everywhere."""
    known = []
    if isinstance(y, np.ma.MaskedArray):
        y, known = y.filled(0), [torch.as_tensor(~np.ma.getmaskarray(y))]
    if mask is None and not known:
        return y, None
    y = from_table(y, "y")
    values = as_tensor(y, "y")
    if values.numel() == 0:
        return y, None
    if mask is not None:
        known.append(check_mask(mask, tuple(values.shape)))
    measured = torch.stack([part.to(values.device) for part in known]).all(0)
    if isinstance(y, Tensor):  # in its own dtype, since integers take the precision of A
        return y.masked_fill(~measured, 0), measured
    return np.where(measured.numpy(), y, y.dtype.type(0)), measured


def measured_parts(problem: Problem, measured: Tensor) -> Iterator[Problem]:
    """Yield a problem for each run of samples with the same mask, `(batch, M)`, in order."""
    if len(empty := (~measured.any(1)).nonzero()):
        raise ValueError(
            f"{len(empty)} sample(s) of y have no measurement left, the first at flat index "
            f"{int(empty[0])}. mask= is True where y was measured, and the mask of a NumPy masked "
            "array is True where it was not."
        )
    masks, counts = measured.unique_consecutive(return_counts=True, dim=0)
    begin = 0
    for mask, count in zip(masks, counts.tolist(), strict=True):
        part = replace(problem.select(slice(begin, begin + count)), progress=problem.progress)
        yield part if mask.all() else _keep_rows(part, mask.nonzero()[:, 0])
        begin += count


def _keep_rows(problem: Problem, rows: Tensor) -> Problem:
    sensing, source = problem.sensing, problem.sensing.source
    y = problem.y.unflatten(1, (1 + sensing.complex_measurements, -1))[..., rows].flatten(1)
    kept = source[..., rows, :] if isinstance(source, Tensor) else _Rows(source, rows)
    return replace(problem, y=y, sensing=replace(sensing, source=kept), prepared=None)


class _Rows(LinearOperator):
    """Some rows of an operator."""

    def __init__(self, operator: LinearOperator, rows: Tensor) -> None:
        super().__init__(operator.shape, len(rows))
        self.operator, self.rows = operator, rows

    def _forward(self, signal: Tensor) -> Tensor:
        return gather(self.operator(signal), self.rows)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(scatter(y, self.rows, self.operator.measurements))
