"""What a solver returns."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from amrf_torch.models.names import decode


class ConvergenceWarning(UserWarning):
    """Some samples diverged. They hold their best finite estimate, with `converged` false."""


class ReliabilityWarning(UserWarning):
    """Some estimates are probably far from their signals. `Recovery.reliable` tells which."""


@dataclass(frozen=True)
class Snapshot:
    """The estimate and the MRF after one stage. A finished sample repeats its last snapshot.

    The grid is the MRF's: `(length,)`, `(height, width)` or a volume's shape. D is 2, 8 or 26.

    Attributes:
        signal: `(..., *shape)`.
        field: the unary potentials, `(..., *grid)`.
        coupling: the pairwise potential to each neighbour in row-major order, `(..., D, *grid)`.
        graph: whether each of those edges exists.
        iterations: the estimator's steps so far, `(...)`.
    """

    signal: Tensor
    field: Tensor
    coupling: Tensor
    graph: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class Recovery:
    """The result of `solve`. `...` stands for the batch dimensions of y.

    Attributes:
        signal: the estimate of x, `(..., *shape)`.
        coefficients: the signal in the model's basis, less the basis's mean, `(..., *shape)`.
        support: the probability that each coefficient is on, `(..., *shape)`.
        variance: each coefficient's posterior variance, `(..., *shape)`.
        noise_variance: the estimated variance of a measurement's noise, `(...)`.
        iterations: the estimator's steps, over all stages, `(...)`.
        converged: False where a sample diverged or was still moving at the last stage, `(...)`.
        history: one snapshot for each stage, if `solve` was asked for them.
        reliable: False where the estimate is probably far from the signal, `(...)`.
        signal_variance: the expected squared error of each value of the signal, `(..., *shape)`.
        names: `estimator` and `basis`, encoded, so that every field is a tensor.
    """

    signal: Tensor
    coefficients: Tensor
    support: Tensor
    variance: Tensor
    noise_variance: Tensor
    iterations: Tensor
    converged: Tensor
    history: tuple[Snapshot, ...] | None = None
    # Every model fills these in. The defaults serve code that builds a Recovery without them.
    reliable: Tensor = None  # type: ignore[assignment]
    signal_variance: Tensor = None  # type: ignore[assignment]
    names: Tensor = field(default=None, repr=False)  # type: ignore[assignment]

    @property
    def estimator(self) -> np.ndarray:
        """The name of the estimator that made each sample, as strings `(...)`."""
        return decode(self.names[..., 0, :])

    @property
    def basis(self) -> np.ndarray:
        """The name of each sample's basis, as strings `(...)`. No basis is "identity"."""
        return decode(self.names[..., 1, :])
