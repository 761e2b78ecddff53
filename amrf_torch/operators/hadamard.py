"""Rows of the Walsh-Hadamard transform, as single-pixel cameras show them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from amrf_torch._tensors import Array, as_image_shape, cast, check_shape, seeded
from amrf_torch.operators.base import LinearOperator, apply_to_parts
from amrf_torch.operators.rows import check_count, check_mask, gather, scatter

# The Hadamard transform is applied as a Kronecker product of matrices up to this size.
_RADIX = 32
_SYLVESTER = torch.ones(1, 1, dtype=torch.float64)
while len(_SYLVESTER) < _RADIX:
    _SYLVESTER = torch.kron(torch.tensor([[1.0, 1.0], [1.0, -1.0]]), _SYLVESTER)


def hadamard(values: Tensor) -> Tensor:
    """Return the orthonormal Walsh-Hadamard transform of `(batch, 2ᵏ)`, in Sylvester's order."""
    batch, size = values.shape
    done = 1
    while done < size:
        radix = min(_RADIX, size // done)
        matrix = cast(_SYLVESTER, values)[:radix, :radix] / math.sqrt(radix)
        # Transform the slowest digit of the index and make it the fastest.
        values = values.reshape(batch, radix, -1).mT @ matrix.expand(batch, -1, -1)
        done *= radix
    return values.reshape(batch, size)


class ScrambledHadamard(LinearOperator):
    """Random rows of a Hadamard transform of the shuffled signal, with random signs.

    The entries are ±1/√N and the rows are orthonormal. Where N is no power of two, a shorter
    transform mixes the first, the last and again the first 2ᵏ values: the rows stay orthonormal,
    but their entries vary in size.
    """

    order: Tensor
    signs: Tensor
    rows: Tensor

    def __init__(self, shape: Sequence[int], measurements: int, seed: int = 0) -> None:
        super().__init__(shape, measurements)
        check_count(measurements, self.size)
        draw = seeded(seed)
        self._length = 2 ** (self.size.bit_length() - 1)
        passes = 1 if self._length == self.size else 3
        self.register_buffer("order", torch.randperm(self.size, **draw))
        signs = torch.randint(2, (passes, self.size), **draw)
        self.register_buffer("signs", 2.0 * signs - 1)
        rows = torch.randperm(self.size, **draw)[:measurements]
        self.register_buffer("rows", rows.sort().values)

    def _transform(self, values: Tensor, number: int) -> Tensor:
        spare = self.size - self._length
        if spare == 0:
            return hadamard(values)
        if number % 2:
            return torch.cat([values[:, :spare], hadamard(values[:, spare:])], 1)
        return torch.cat([hadamard(values[:, :-spare]), values[:, -spare:]], 1)

    def _forward(self, signal: Tensor) -> Tensor:
        def real(values: Tensor) -> Tensor:
            values = gather(values, self.order)
            for number, signs in enumerate(cast(self.signs, values)):
                values = self._transform(values * signs, number)
            return gather(values, self.rows)

        return apply_to_parts(real, signal.flatten(1))

    def _adjoint(self, y: Tensor) -> Tensor:
        def real(values: Tensor) -> Tensor:
            values = scatter(values, self.rows, self.size)
            for number, signs in reversed(list(enumerate(cast(self.signs, values)))):
                values = self._transform(values, number) * signs
            return scatter(values, self.order, self.size)

        return apply_to_parts(real, y)


def _by_sequency(length: int) -> Tensor:
    """Return the rows of Sylvester's matrix with 0, 1, 2, ... changes of sign."""
    count, bits = torch.arange(length), length.bit_length() - 1
    gray, rows = count ^ (count >> 1), torch.zeros_like(count)
    for bit in range(bits):
        rows |= (gray >> bit & 1) << (bits - 1 - bit)
    return rows


class SequencyHadamard(LinearOperator):
    """Entries of each channel's orthonormal Walsh transform, in the row-major order of `mask`.

    Pattern (i, j) changes sign i times down the image and j times across it. A side that is no
    power of two sees the first part of the patterns of the next power.

    Args:
        measurements: the number of rows over all channels. Those of lowest i + j are kept.
        mask: or the patterns to keep, with the constant one first.
    """

    mask: Tensor
    rows: Tensor

    def __init__(
        self, shape: Sequence[int], measurements: int | None = None, *, mask: Array | None = None
    ) -> None:
        shape = check_shape(shape)
        channels, *sides = as_image_shape(shape)
        height, width = (1 << (side - 1).bit_length() for side in sides)
        self._sides, self._grid = sides, (channels, height, width)
        patterns = self._grid[-len(shape) :]
        if measurements is not None and mask is None:
            check_count(measurements, math.prod(shape))
            sequency = (torch.arange(height)[:, None] + torch.arange(width)).flatten()
            rank = sequency.repeat_interleave(channels).argsort(stable=True).argsort()
            kept = (rank < measurements).reshape(-1, channels).T.reshape(patterns)
        elif measurements is None and mask is not None:
            kept = check_mask(mask, patterns)
        else:
            raise ValueError("Give either measurements, for the lowest sequencies, or a mask.")
        super().__init__(shape, int(kept.sum()))
        rows = torch.arange(kept.numel()).reshape(self._grid)
        rows = rows[:, _by_sequency(height)][:, :, _by_sequency(width)]
        self.register_buffer("mask", kept)
        self.register_buffer("rows", rows.flatten().to(kept.device)[kept.flatten()])

    def _transform(self, values: Tensor) -> Tensor:
        # Sylvester's matrix is a Kronecker product, so that of the flat image is the 2-D one.
        planes = values.reshape(-1, math.prod(self._grid[1:]))
        return apply_to_parts(hadamard, planes).reshape(-1, *self._grid)

    def _forward(self, signal: Tensor) -> Tensor:
        (height, width), (_, rows, columns) = self._sides, self._grid
        padded = pad(signal.reshape(-1, height, width), (0, columns - width, 0, rows - height))
        return gather(self._transform(padded).flatten(1), self.rows)

    def _adjoint(self, y: Tensor) -> Tensor:
        height, width = self._sides
        return self._transform(scatter(y, self.rows, math.prod(self._grid)))[..., :height, :width]
