"""`Blockwise` as a system: one factored matrix, and a group for each block."""

from dataclasses import replace

from torch import Tensor

from amrf_torch.linear.sensing import Sensing
from amrf_torch.linear.system import DenseSystem
from amrf_torch.operators.blockwise import Blockwise


class BlockSystem(DenseSystem):
    """Blocks differ widely in detail, so each keeps its own error variance."""

    def __init__(
        self, operator: Blockwise, sensing: Sensing, like: Tensor, *, equalise: bool
    ) -> None:
        matrix = replace(sensing, source=operator.matrix.to(like.device)).matrix(like)
        super().__init__(matrix, equalise=equalise)
        self._operator, self.groups = operator, operator.blocks
        self._signal_parts = 1 + sensing.complex_signal
        self._measured_parts = 1 + sensing.complex_measurements

    def rotate(self, y: Tensor) -> Tensor:
        parts = y.unflatten(1, (self._measured_parts, self.groups, -1))
        return super().rotate(parts.transpose(1, 2).flatten(1))

    def split(self, signal: Tensor) -> Tensor:
        parts = self._operator.split(signal).unflatten(0, (-1, self._signal_parts))
        return parts.transpose(1, 2).flatten(2)

    def join(self, groups: Tensor) -> Tensor:
        parts = groups.unflatten(2, (self._signal_parts, -1)).transpose(1, 2)
        return self._operator.join(parts).reshape(len(groups), -1)
