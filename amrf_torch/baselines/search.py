"""The posterior of the support, eq. (8), kept up to date as single coefficients switch."""

import torch
from torch import Tensor

from amrf_torch.estimators.dense import DenseState
from amrf_torch.linear.marginal import Marginal
from amrf_torch.linear.sensing import Sensing
from amrf_torch.mrf.neighbourhood import neighbour_sum, neighbour_values


class SupportSearch:
    """A support for each sample, and what switching any one coefficient would gain.

    A switch is a rank-one update of C⁻¹, S and Q. Hundreds of them need double precision.
    Each channel of a colour image has its own copy of the MRF.

    Args:
        variance: ν, like `state.coefficients`.
        on: the first support, `(batch, N)`.
        noise: σ², `(batch,)`.

    Attributes:
        spins: the support as ±1, `(batch, N)`.
    """

    def __init__(self, state: DenseState, variance: Tensor, on: Tensor, noise: Tensor) -> None:
        self.matrix = state.matrix.double()
        self.y, self.variance = state.y.double(), variance.flatten(1).double()
        self.spins = 2 * on.double() - 1
        grid = state.on_grid(self.spins).movedim(2, 1)  # (batch, channels, 1, height, width)
        field, coupling = state.potentials.field.double(), state.potentials.coupling.double()
        self._field = field.expand_as(grid).flatten(1)
        self._local = (field + neighbour_sum(grid, coupling)).flatten(1)
        # Beyond the border, a node's neighbour is number 0 with a weight of 0.
        numbers = torch.arange(1, on.shape[1] + 1, device=on.device).reshape(grid.shape[1:])
        neighbours = neighbour_values(numbers)
        self._weights = (coupling * (neighbours > 0)).movedim(2, -1).flatten(1, 3)
        self._neighbours = (neighbours - 1).clamp_min(0).movedim(1, -1).flatten(0, 2)
        self._samples = torch.arange(len(on), device=on.device)
        self.set_noise(noise)

    @property
    def prior(self) -> Tensor:
        """g: ν on the support and 0 off it, `(batch, N)`."""
        return self.variance * (self.spins > 0)

    def set_noise(self, noise: Tensor) -> None:
        """Change σ², which takes a new factor of C."""
        self.noise = noise.double()
        marginal = Marginal(self.matrix, self.prior, self.noise)
        posterior = marginal.posterior(self.y)
        self._sparsity, self._quality = posterior.sparsity, posterior.quality
        self._inverse, self._log_determinant = marginal.inverse(), marginal.log_determinant()

    def best_noise(self) -> Tensor:
        """Return σ² after one update towards its maximum likelihood under the present support."""
        weights = (self.y[:, None] @ self._inverse)[:, 0]
        trace = self._inverse.diagonal(dim1=1, dim2=2).sum(1)
        return self.noise * weights.square().sum(1) / trace

    def log_posterior(self) -> Tensor:
        """Return minus eq. (8), up to the MRF's normaliser, `(batch,)`."""
        misfit = ((self.y[:, None] @ self._inverse)[:, 0] * self.y).sum(1)
        mrf = (self.spins * (self._field + self._local)).sum(1)
        return (mrf - misfit - self._log_determinant) / 2

    def gains(self) -> Tensor:
        """Return the rise in `log_posterior` from switching each coefficient, `(batch, N)`."""
        change = -self.spins * self.variance
        ratio = (1 + change * self._sparsity).clamp_min(torch.finfo(change.dtype).eps)
        likelihood = (self._quality.square() * change / ratio - ratio.log()) / 2
        return torch.addcmul(likelihood, self.spins, self._local, value=-2)

    def switch(self, index: Tensor, chosen: Tensor) -> None:
        """Switch one coefficient, `index`, in each of the samples where `chosen` holds."""
        at = self._samples, index
        direction = -self.spins[at] * chosen
        change = direction * self.variance[at]
        ratio = 1 + change * self._sparsity[at]
        sensing = Sensing(self.matrix)
        solved = sensing.columns(index, self.y)[:, None] @ self._inverse
        overlap, weight = sensing.adjoint(solved[:, 0]), (change / ratio)[:, None]
        self._quality = self._quality - weight * self._quality[at][:, None] * overlap
        self._sparsity = self._sparsity - weight * overlap.square()
        self._inverse.addcmul_(solved.mT * weight[..., None], solved, value=-1)
        self._log_determinant = self._log_determinant + ratio.log()
        self.spins[at] += 2 * direction
        pull = 2 * direction[:, None] * self._weights[at]
        self._local.scatter_add_(1, self._neighbours[index], pull)
