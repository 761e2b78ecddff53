"""A matrix or an operator, real or complex, as a map between real vectors.

The estimators work in real numbers. A complex vector is its real part and then its imaginary part.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from amrf_torch._products import times
from amrf_torch.operators.base import LinearOperator

# Dense methods factor an M × M matrix, in M³ operations, and keep copies of the M × N one.
MAX_ROWS = 8192
MAX_ENTRIES = 2**26


def to_parts(values: Tensor, complex_values: bool) -> Tensor:
    """Lay out the last axis as real numbers. With `complex_values` False, keep the real part."""
    if not complex_values:
        return values.real
    imaginary = values.imag if values.is_complex() else torch.zeros_like(values)
    return torch.cat([values.real, imaginary], -1)


def from_parts(values: Tensor, complex_values: bool) -> Tensor:
    """Invert `to_parts`."""
    return torch.complex(*values.chunk(2, -1)) if complex_values else values


def _product(
    values: Tensor, matrix: Tensor, complex_in: bool, complex_out: bool, *, conjugate: bool = False
) -> Tensor:
    """Multiply vectors in parts by a matrix or its conjugate, without building its real form."""
    if complex_in == complex_out and not matrix.is_complex():
        parts = values.unflatten(-1, (1 + complex_in, -1))
        return times(parts, matrix.to(values.dtype)).flatten(-2)
    dtype = torch.promote_types(values.dtype, torch.complex64)
    vectors = from_parts(values, complex_in).to(dtype).unsqueeze(-2)
    # Conjugating the vectors twice is cheaper than conjugating the matrix.
    result = (vectors.conj() if conjugate else vectors) @ matrix.to(dtype)
    return to_parts((result.conj() if conjugate else result).squeeze(-2), complex_out)


def check_dense_size(
    rows: int, columns: int, *, max_rows: int = MAX_ROWS, max_entries: int = MAX_ENTRIES
) -> None:
    """Refuse a problem that a dense method cannot finish in reasonable time and memory."""
    if rows > max_rows or rows * columns > max_entries:
        raise ValueError(
            f"A dense {rows} × {columns} problem is beyond this method's limit of {max_rows} rows "
            f"and {max_entries} entries. Use the default method, method='ep' or an unrolled "
            "model, with a SciPy sparse matrix or an operator from amrf_torch.operators, such as "
            "ScrambledHadamard, Blockwise or FunctionOperator."
        )


@dataclass(frozen=True)
class Sensing:
    """The user's A, checked, and whether the signal and the measurements are complex.

    Attributes:
        source: a matrix `(M, N)`, one for each sample `(batch, M, N)`, or an operator.
    """

    source: Tensor | LinearOperator
    complex_signal: bool = False
    complex_measurements: bool = False

    @property
    def size(self) -> tuple[int, int]:
        """The rows and columns of the real map."""
        source = self.source
        rows, columns = (
            source.shape[-2:] if isinstance(source, Tensor) else (source.measurements, source.size)
        )
        return rows * (1 + self.complex_measurements), columns * (1 + self.complex_signal)

    @property
    def per_sample(self) -> bool:
        """Whether each sample has its own matrix."""
        return isinstance(self.source, Tensor) and self.source.ndim == 3

    def forward(self, signal: Tensor) -> Tensor:
        """Map real flat signals `(batch, columns)` to real measurements `(batch, rows)`."""
        if isinstance(self.source, Tensor):
            return _product(signal, self.source.mT, self.complex_signal, self.complex_measurements)
        images = from_parts(signal, self.complex_signal).unflatten(1, self.source.shape)
        if self.complex_measurements:
            images = images.to(torch.promote_types(signal.dtype, torch.complex64))
        return to_parts(self.source(images), self.complex_measurements).to(signal.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the transpose of `forward`."""
        if isinstance(self.source, Tensor):
            parts = self.complex_measurements, self.complex_signal
            return _product(y, self.source, *parts, conjugate=True)
        images = self.source.adjoint(from_parts(y, self.complex_measurements))
        return to_parts(images.flatten(1), self.complex_signal).to(y.dtype)

    def matrix(self, like: Tensor) -> Tensor:
        """Return the real matrix, `(rows, columns)` or `(batch, rows, columns)`.

        Call `check_dense_size` first. An operator is formed on the device of `like`.
        """
        matrix = self.source
        if not isinstance(matrix, Tensor):
            return self.adjoint(torch.eye(self.size[0], dtype=like.dtype, device=like.device))
        if not self.complex_measurements:
            return matrix.to(like.dtype)
        real, imaginary = to_parts(matrix, True).to(like.dtype).chunk(2, -1)
        stacked = torch.cat([real, imaginary], -2)
        if not self.complex_signal:
            return stacked
        return torch.cat([stacked, torch.cat([-imaginary, real], -2)], -1)
