"""One operator after another."""

import math

import torch
from torch import Tensor

from amrf_torch.operators.along_axis import AlongAxis
from amrf_torch.operators.base import LinearOperator, matched
from amrf_torch.operators.stack import OperatorStack


class Product(LinearOperator):
    """WA, for an operator W on the measurements of A."""

    def __init__(self, W: LinearOperator, A: LinearOperator) -> None:
        super().__init__(A.shape, W.measurements)
        self.outer, self.inner = W, A

    def _forward(self, signal: Tensor) -> Tensor:
        return self.outer(self.inner(signal).unflatten(1, self.outer.shape))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y).flatten(1))


def product(W: LinearOperator, A: Tensor | LinearOperator) -> Tensor | LinearOperator:
    """Return WA. A matrix stays one, also where both act along the same lines."""
    if isinstance(A, Tensor):
        return W(A.mT.unflatten(-1, W.shape)).mT.contiguous()
    if isinstance(A, OperatorStack):
        return OperatorStack([Product(W, own) for own in A.operators])
    if isinstance(W, AlongAxis) and isinstance(A, AlongAxis) and _lines(W) == _lines(A):
        matrix = matched(A.matrix, W.matrix)
        dtype = torch.promote_types(W.matrix.dtype, matrix.dtype)
        return AlongAxis(W.matrix.to(dtype) @ matrix.to(dtype), A.shape, A.axis)
    return Product(W, A)


def _lines(A: AlongAxis) -> tuple[int, int]:
    """Return the length of a line of measurements, and its stride."""
    return len(A.matrix), math.prod(A.shape[A.axis + 1 :])
