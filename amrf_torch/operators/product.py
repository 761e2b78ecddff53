"""Maps on the measurements, and their products with A."""

import math

import torch
from torch import Tensor

from amrf_torch._tensors import dot
from amrf_torch.operators.along_axis import AlongAxis
from amrf_torch.operators.base import LinearOperator, matched
from amrf_torch.operators.stack import OperatorStack


class Diagonal(LinearOperator):
    """Real weights on the rows."""

    def __init__(self, weights: Tensor) -> None:
        super().__init__((len(weights),), len(weights))
        self.weights = weights

    def _forward(self, signal: Tensor) -> Tensor:
        return self.weights * signal

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._forward(y)


class Projection(LinearOperator):
    """I - vvᴴ/‖v‖², which removes the direction v."""

    def __init__(self, v: Tensor) -> None:
        super().__init__((len(v),), len(v))
        self.unit = v / torch.linalg.vector_norm(v)

    def _forward(self, signal: Tensor) -> Tensor:
        return signal - dot(self.unit.conj(), signal) * self.unit

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._forward(y)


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
