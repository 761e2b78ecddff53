"""One level of the periodized wavelet transform along one axis, as banded matrix products."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from amrf_torch._products import times
from amrf_torch._tensors import cast

# Up to this length one dense product is fastest. Beyond it, blocks keep the cost linear.
_LONGEST_MATRIX = 128
_BLOCK = 32


class FilterBank:
    """Maps `size` samples to `ceil(size / 2)` low-pass and then `size // 2` high-pass values.

    An even size gives PyWavelets' `mode="periodization"`. With an odd size the last sample
    passes unchanged to the end of the low-pass half, which keeps the map orthonormal.

    Args:
        filters: `(2, taps)`, the low-pass and high-pass reconstruction filters.
    """

    def __init__(self, filters: Tensor, size: int) -> None:
        self.size, self.half, self.taps = size, size // 2, filters.shape[1]
        self.blocks = -(-2 * self.half // _BLOCK)
        # Output k reads samples 2k - lead, ..., 2k - lead + taps - 1.
        self.lead = self.taps // 2 - 1
        pairs = _BLOCK // 2
        self._down = torch.stack(
            [pad(filters, (2 * k, _BLOCK - 2 - 2 * k)) for k in range(pairs)], -1
        )  # (2, block + taps - 2, pairs)
        # The inverse reads the coefficients from `reach` before a block to `reach` after it.
        self.reach = (self.lead + 1) // 2
        tap = torch.arange(_BLOCK) + self.lead
        tap = tap - 2 * torch.arange(-self.reach, pairs + self.reach)[:, None]
        self._up = filters[:, tap % self.taps] * ((tap >= 0) & (tap < self.taps))
        self._matrix: Tensor | None = None
        if 1 < size <= _LONGEST_MATRIX:
            self._matrix = self.analyse(torch.eye(size, dtype=torch.float64), -1)

    def analyse(self, values: Tensor, axis: int) -> Tensor:
        """Transform along `axis`, which is -1, -2 or -3."""
        if axis == -3:
            return self.analyse(values.flatten(-2), -2).reshape(values.shape)
        if self._matrix is not None:
            return _product(values, cast(self._matrix, values), axis)
        even = 2 * self.half
        windows = self._windows(values.narrow(axis, 0, even), axis, self.lead, _BLOCK)
        low, high = (
            self._merge(_product(windows, band, axis), axis, self.half)
            for band in cast(self._down, values)
        )
        return torch.cat([low, values.narrow(axis, even, self.size - even), high], axis)

    def synthesise(self, values: Tensor, axis: int) -> Tensor:
        """Invert `analyse`."""
        if axis == -3:
            return self.synthesise(values.flatten(-2), -2).reshape(values.shape)
        if self._matrix is not None:
            return _product(values, cast(self._matrix, values).T, axis)
        low, spare, high = values.split([self.half, self.size % 2, self.half], axis)
        windows = [self._windows(half, axis, self.reach, _BLOCK // 2) for half in (low, high)]
        blocks = _product(torch.cat(windows, axis), cast(self._up, values).flatten(0, 1), axis)
        samples = self._merge(blocks, axis, 2 * self.half)
        return torch.cat([samples, spare], axis) if self.size % 2 else samples

    def _windows(self, values: Tensor, axis: int, margin: int, stride: int) -> Tensor:
        """Cut a periodic axis into overlapping windows: it becomes `(blocks, window)`."""
        period, position, pieces = values.shape[axis], -margin, []
        while (remaining := self.blocks * stride + margin - position) > 0:
            length = min(period - position % period, remaining)
            pieces.append(values.narrow(axis, position % period, length))
            position += length
        windows = torch.cat(pieces, axis).unfold(axis, stride + 2 * margin, stride)
        return windows if axis == -1 else windows.mT

    @staticmethod
    def _merge(blocks: Tensor, axis: int, length: int) -> Tensor:
        return blocks.flatten(axis - 1, axis).narrow(axis, 0, length)


def _product(values: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Contract `axis` of the values with the rows of the matrix."""
    if axis == -1:
        return times(values.contiguous(), matrix)
    return matrix.T.expand(*values.shape[:-2], -1, -1) @ values
