"""A as expectation propagation needs it: products, a shifted inverse, and the spectrum of AAᵀ."""

import copy
from functools import partial

import torch
from torch import Tensor

from amrf_torch._products import times
from amrf_torch.linear.cache import cached
from amrf_torch.linear.columns import column_scales
from amrf_torch.linear.sensing import check_dense_size

# Squared singular values below this fraction of the largest are rounding errors in float32.
NULL_GAIN = 1e-12


class System:
    """A real map, divided by its mean non-zero singular value.

    Signals are `(batch, groups, columns)` and measurements `(batch, groups, rows)`.
    Groups are parts of the signal that are measured apart: blocks, or else one group.

    Attributes:
        unit: what A was divided by.
        gains: the eigenvalues s² of AAᵀ, or quadrature nodes for them, `(..., J)`.
        weights: how many eigenvalues each gain stands for.
        null_share: the share of the signal's directions that A does not see.
        traces: `(..., J, 3)`, what each gain adds to the traces of `invert`.
        scales: what each column was divided by, `(..., 1, columns)`, or None.
        per_sample: whether the tensors above lead with the batch.
    """

    groups, per_sample = 1, False
    scales: Tensor | None = None

    def __init__(self, gains: Tensor, weights: Tensor, columns: int) -> None:
        live = gains > NULL_GAIN * gains.amax(-1, keepdim=True)
        self.weights, self.live_weights, self.columns = weights, weights * live, columns
        self.rank = self.live_weights.sum(-1, keepdim=True)
        singular = torch.where(live, gains, 1).sqrt()
        self.unit = (self.live_weights * singular).sum(-1, keepdim=True) / self.rank
        self.gains = gains * live / self.unit.square()
        self.null_share = (columns - self.rank).clamp_min(0) / columns
        terms = [weights * self.gains / columns, self.live_weights / columns, weights]
        self.traces = torch.cat(terms, -2).mT.contiguous()

    def rotate(self, y: Tensor) -> Tensor:
        """Express flat measurements in the coordinates that `project` returns."""
        return y.unflatten(1, (self.groups, -1))

    def split(self, signal: Tensor) -> Tensor:
        """Cut flat signals into groups. Padding is 0."""
        return signal.unsqueeze(1)

    def join(self, groups: Tensor) -> Tensor:
        """Invert `split`."""
        return groups.squeeze(1)

    def project(self, signal: Tensor) -> Tensor:
        """Return Ax."""
        raise NotImplementedError

    def lift(self, values: Tensor) -> Tensor:
        """Return Aᵀv."""
        raise NotImplementedError

    def solve(self, residual: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        """Return (g·AAᵀ + σI)⁻¹ times the residual, for g and σ that broadcast against it."""
        raise NotImplementedError

    def invert(self, residual: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return `solve`, and three traces of that inverse C⁻¹, side by side on the last axis.

        They are tr(AᵀC⁻¹A) / N, tr(C⁻¹) / N over the range of A, and tr(C⁻¹).
        """
        inverse = torch.addcmul(noise, variance, self.gains).reciprocal_()
        return self._solve_given(residual, variance, noise, inverse), inverse @ self.traces

    def _solve_given(
        self, residual: Tensor, variance: Tensor, noise: Tensor, inverse: Tensor
    ) -> Tensor:
        """`solve`, for systems that can use the inverse's eigenvalues."""
        return self.solve(residual, variance, noise)


def _left_vectors(matrix: Tensor) -> Tensor:
    """Return Uᵀ of A = U diag(s) Vᵀ. Forming AAᵀ squares the condition, hence float64."""
    device = "cpu" if matrix.device.type == "mps" else matrix.device
    double = matrix.detach().to(device).double()
    vectors = torch.linalg.eigh(double @ double.mT).eigenvectors
    return vectors.mT.to(matrix.dtype).to(matrix.device).contiguous()


class DenseSystem(System):
    """A matrix, or one for each sample, rotated so that its rows are orthogonal.

    Args:
        reuse: keep the rotation in the cache. False where the whole system is kept there.
    """

    def __init__(self, matrix: Tensor, *, equalise: bool, reuse: bool = True) -> None:
        check_dense_size(*matrix.shape[-2:])
        peak = matrix.detach().abs().amax((-2, -1), keepdim=True)
        matrix = matrix / peak  # so that no square overflows
        self.per_sample = matrix.ndim == 3
        if equalise:
            self.scales = column_scales(matrix.square().sum(-2, keepdim=True))
            matrix = matrix if self.scales is None else matrix / self.scales
        factor = partial(_left_vectors, matrix)
        shared = reuse and not self.per_sample
        self.rotation = cached(_left_vectors, matrix, factor) if shared else factor()
        # Differentiating U is unstable where singular values repeat. Any fixed rotation gives the
        # same result, so U is held still and `solve` accounts for the rows' loss of orthogonality.
        self._differentiable = matrix.requires_grad
        rows = self.rotation @ matrix
        gains = rows.square().sum(-1).unsqueeze(-2)
        super().__init__(gains, torch.ones_like(gains), matrix.shape[-1])
        self.rows = rows / self.unit
        self._columns, self.unit = self.rows.mT, self.unit * peak

    def rotate(self, y: Tensor) -> Tensor:
        return super().rotate(y) @ self.rotation.mT

    def project(self, signal: Tensor) -> Tensor:
        return times(signal, self._columns)

    def lift(self, values: Tensor) -> Tensor:
        return times(values, self.rows)

    def solve(self, residual: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        inverse = torch.addcmul(noise, variance, self.gains).reciprocal_()
        return self._solve_given(residual, variance, noise, inverse)

    def _solve_given(
        self, residual: Tensor, variance: Tensor, noise: Tensor, inverse: Tensor
    ) -> Tensor:
        solution = residual * inverse
        if self._differentiable:
            fixed = solution.detach()
            off_diagonal = self.project(self.lift(fixed)) - self.gains * fixed
            solution = solution - variance * (off_diagonal - off_diagonal.detach()) * inverse
        return solution

    def select_samples(self, index: Tensor) -> "DenseSystem":
        """Keep the matrices of the samples that are still running."""
        if not self.per_sample:
            return self
        selected = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(selected, name, value[index])
        return selected
