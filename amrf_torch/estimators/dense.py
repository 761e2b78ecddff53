"""The matrix D that acts on the coefficients, for estimators that need its columns."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from amrf_torch.bases import Basis
from amrf_torch.estimators.base import Estimator, State
from amrf_torch.linear.sensing import Sensing, check_dense_size
from amrf_torch.mrf import Potentials

# Each step costs M²N operations for every sample: seconds, at this size.
MAX_ROWS, MAX_ENTRIES = 4096, 2**24
# A chunk's matrices do not fit in a cache anyway, and several samples share Python's overhead.
_SAMPLES_FOR_ONE = 16


def normalise(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row over its root mean square, and that. A row of zeros stays as it is."""
    peak = values.detach().abs().amax(1, keepdim=True)  # so that the squares cannot overflow
    empty = peak == 0
    values = values / (peak + empty)
    size = (values.square().mean(1, keepdim=True) + empty).sqrt()
    return values / size, (peak * size)[:, 0]


@dataclass(frozen=True)
class Dictionary:
    """D = AΨ over `gain`, where Ψ synthesises a signal from its coefficients.

    Attributes:
        matrix: `(1, M, N)` if the batch shares it, or else `(batch, M, N)`.
        gain: `(1,)` or `(batch,)`.
    """

    matrix: Tensor
    gain: Tensor

    def select_samples(self, index: Tensor) -> "Dictionary":
        """Keep the matrices of some samples."""
        return self if len(self.matrix) == 1 else Dictionary(self.matrix[index], self.gain[index])

    def apply(self, coefficients: Tensor) -> Tensor:
        """Return Dx, `(batch, M)`, for coefficients `(batch, ...)`."""
        return (coefficients.flatten(1)[:, None] @ self.matrix.mT)[:, 0]

    def correlate(self, y: Tensor) -> Tensor:
        """Return Dᵀy, `(batch, N)`."""
        return (y[:, None] @ self.matrix)[:, 0]

    def column(self, index: Tensor) -> Tensor:
        """Return one column for each sample, `(batch, M)`."""
        samples = torch.arange(len(self.matrix), device=index.device)
        return self.matrix[samples, :, index]

    def energies(self) -> Tensor:
        """Return the diagonal of DᵀD, `(1, N)` or `(batch, N)`."""
        return self.matrix.square().sum(1)


@dataclass(frozen=True, kw_only=True)
class DenseState(State):
    """A state that carries its problem: the dictionary D and measurements y, `(batch, M)`."""

    dictionary: Dictionary
    y: Tensor

    def on_grid(self, flat: Tensor) -> Tensor:
        """Lay out `(batch, N)` like `coefficients`."""
        return flat.reshape(len(flat), 1, *self.basis.layout)

    def with_estimate(self, coefficients: Tensor, **changes: Any) -> Any:
        """Return the state with these coefficients, their signal, and any other changes."""
        signal = self.basis.synthesise(coefficients.reshape(-1, *self.basis.shape)).flatten(1)
        return replace(self, coefficients=self.on_grid(coefficients), signal=signal, **changes)


class DenseEstimator(Estimator):
    """An estimator that forms D, and refuses a problem too large for that.

    Attributes:
        rescale: give y a mean square of 1, and so the rows of D a mean squared norm of 1.
            A variance of 1 for every coefficient then explains y.
    """

    rescale = True

    def prepare(self, sensing: Sensing, basis: Basis, like: Tensor) -> Dictionary:
        rows, columns = sensing.size
        check_dense_size(rows, columns, max_rows=MAX_ROWS, max_entries=MAX_ENTRIES)
        matrix = basis.analyse(sensing.matrix(like).reshape(-1, rows, *basis.shape)).flatten(1)
        gain = matrix.new_ones(len(matrix))
        if self.rescale:
            matrix, size = normalise(matrix)
            matrix, gain = matrix / columns**0.5, size * columns**0.5
        return Dictionary(matrix.reshape(-1, rows, columns), gain)

    def start(self, y: Tensor, prepared: Dictionary, basis: Basis) -> DenseState:
        """Return x = 0 with every node on, σ = 1, and an MRF that prefers nothing."""
        ones = y.new_ones(len(y))
        y, unit = normalise(y) if self.rescale else (y, ones)
        zeros, flat = y.new_zeros(len(y), 1, *basis.layout), y.new_zeros(len(y), 1, 1, 1, 1)
        return DenseState(
            basis=basis,
            dictionary=prepared,
            y=y,
            scale=unit / prepared.gain,
            noise_unit=unit,
            signal=zeros.flatten(1),
            coefficients=zeros,
            variance=zeros,
            support=torch.ones_like(zeros[:, :, :1]),
            noise=ones,
            misfit=ones,
            iterations=torch.zeros_like(ones, dtype=torch.long),
            potentials=Potentials(flat, flat),
        )

    def sample_cost(self, rows: int, columns: int, basis: Basis) -> int:
        return max(columns, rows * max(rows, columns) // _SAMPLES_FOR_ONE)
