"""What a fit to one sample says of each row, and the noise that follows from it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off, or_one, to_peak
from amrf_torch.linear.sensing import flat_parts, to_parts
from amrf_torch.solve.noise.fit import Fit, Fitter
from amrf_torch.solve.noise.given import Noise
from amrf_torch.solve.noise.residuals import Residuals, resolution, tail_share
from amrf_torch.solve.noise.variance import fit_variance
from amrf_torch.solve.problem import Problem
from amrf_torch.solve.reliability import with_verdict
from amrf_torch.solve.result import Recovery

# A fit absorbs part of the noise, and too small a variance makes it absorb more. Too large a one
# costs little, so the residuals' variance counts this many times.
ABSORBED = 1.5


@dataclass(frozen=True)
class Misses:
    """Each is `(M,)`.

    Attributes:
        variances: of the noise, in units of y's peak.
        fitted, unseen: the row's z², if it took part in the fit, and if it was left out.
        rises: one flag: whether the variances differ.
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
    unit = or_one(to_peak(problem.y)[1])
    deviations = None if variances is None else (ABSORBED * variances[None]).sqrt() * unit
    return problem.with_noise(Noise(deviations=deviations, offset=problem.noise.offset))


def judged(fitter: Fitter, fit: Fit, z2: Tensor) -> Recovery:
    """Give the verdict on a fit with learned variances, under which its rows have this z²."""
    residuals = Residuals.of(fit.result, fit.white, fitter.grid)
    zero = torch.zeros_like(residuals.trend)
    residuals = replace(residuals, tails=tail_share(z2[None]), excess=zero, trend=zero)
    return with_verdict(fit.result, fit.white, fitter.basis, residuals)
