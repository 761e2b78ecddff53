"""One solve under one model of the noise, and how it misses each row."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off, or_one, to_peak
from amrf_torch.bases.base import Basis
from amrf_torch.linear.sensing import flat_parts, to_parts
from amrf_torch.solve.noise.residuals import Residuals, resolution, tail_share
from amrf_torch.solve.noise.variance import fit_variance
from amrf_torch.solve.noise.whitening import find_offset, whitened
from amrf_torch.solve.problem import Problem
from amrf_torch.solve.reliability import with_verdict
from amrf_torch.solve.result import Recovery


@dataclass(frozen=True)
class Fit:
    """A result, and the whitened problem that it solves."""

    result: Recovery
    white: Problem


@dataclass(frozen=True)
class Fitter:
    """Lets a solver for white noise take any noise that is known. The basis gives the grid."""

    solve: Callable[[Problem], Recovery]
    basis: Basis

    def __call__(self, problem: Problem, bad: Tensor | None = None) -> Fit:
        """Solve with the problem's noise, and without the `bad` rows, `(M,)`."""
        rows = problem.y.shape[1] // (1 + problem.sensing.complex_measurements)
        if bad is None:
            bad = problem.y.new_zeros(rows, dtype=torch.bool)
        elif bad.any():
            problem = problem.rows((~bad).nonzero()[:, 0])
        with autocast_off(bad.device):
            white = whitened(problem, self.basis)
        result = self.solve(white)
        with autocast_off(bad.device):
            offset = find_offset(problem, result.signal)
        return Fit(replace(result, offset=offset, outliers=bad.repeat(len(offset), 1)), white)

    def judged(self, fit: Fit, z2: Tensor) -> Recovery:
        """Give the verdict on a fit to one sample with learned variances, and z² under them."""
        residuals = Residuals.of(fit.result, fit.white)
        zero = torch.zeros_like(residuals.trend)
        residuals = replace(residuals, tails=tail_share(z2[None]), excess=zero, trend=zero)
        return with_verdict(fit.result, fit.white, self.basis, residuals)


@dataclass(frozen=True)
class Misses:
    """What a fit to one sample says of each row, `(M,)`.

    Attributes:
        variances: of the noise, in units of y's peak.
        fitted, unseen: the row's z², if it took part in the fit, and if it was left out.
        rises: whether the variances differ.
    """

    variances: Tensor
    fitted: Tensor
    unseen: Tensor
    rises: Tensor

    @classmethod
    @torch.no_grad()
    def of(
        cls, fit: Fit, problem: Problem, variances: Tensor, used: Tensor | slice, families: int
    ) -> "Misses":
        """Compare all of y with a fit to the `used` rows, which had these relative variances.

        Args:
            families: as for `fit_variance`.
        """
        (y, peak), result, sensing = to_peak(problem.y), fit.result, problem.sensing
        parts, is_complex = 1 + sensing.complex_measurements, sensing.complex_measurements
        with autocast_off(y.device):
            mean = sensing.forward(flat_parts(result.signal)).view(parts, -1)
        mean = (mean + to_parts(result.offset, is_complex)[:, None]) / or_one(peak)
        y, white = y.view(parts, -1), fit.white.y / or_one(peak)
        squares, relative = (y - mean).square().mean(0), variances / variances[used].mean()
        floor = resolution(result, white)[0] * relative + torch.finfo(y.dtype).eps ** 2
        function = fit_variance(mean[0, used], (squares + floor / 10)[used], families)
        # A count lies far above its mean more often than a normal value does.
        spread = function(mean[0].maximum((y[0] + mean[0]) / 2)) + floor
        risk = result.prediction_risk * white.square().mean() * relative
        z2 = squares / spread, squares / spread.maximum(risk)
        return cls(function(mean[0]), *z2, function.slope > 0)


def weighted(problem: Problem, variances: Tensor | None) -> Problem:
    """Return one sample's problem with these variances `(M,)`, in units of y's peak."""
    deviations = (
        None if variances is None else variances[None].sqrt() * or_one(to_peak(problem.y)[1])
    )
    return replace(problem, noise=replace(problem.noise, kind="white", deviations=deviations))
