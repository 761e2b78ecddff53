"""From y = Ax + c + n with noise of covariance Σ to Wy = WAx + Wn, whose noise is white.

W = (I - uuᴴ)L⁻¹, with LLᴴ = Σ/σ² and σ² the mean variance. The unit vector u ∝ L⁻¹1 removes the
offset c, if there is one.
"""

from dataclasses import replace

import torch
from torch import Tensor

from amrf_torch._tensors import dot, or_one, squared, to_peak
from amrf_torch._tracing import has_values
from amrf_torch.bases.base import Basis
from amrf_torch.linear.probes import response, typical_gain
from amrf_torch.linear.sensing import flat_parts, from_parts, to_parts
from amrf_torch.operators import AlongAxis, FunctionOperator, LinearOperator
from amrf_torch.solve.noise.given import Noise
from amrf_torch.solve.problem import Problem
from amrf_torch.solve.reliability import variation

# The signal is taken to hold at least this share of y's variation, whatever noise is given.
FAINT = 0.1
# In rows that are not weighted, only what lies this many deviations out is surely signal.
DOUBT = 1.4


def whitened(problem: Problem, basis: Basis) -> Problem:
    """Return the problem with white noise, of σ² if that is known. Its noise must be shared."""
    noise, whitener = problem.noise, _whitener(problem)
    white = problem if whitener is None else _through(whitener, problem)
    if noise.offset:
        white = _through(_projection(_constant(problem, whitener), white), white)
    if noise.covariance is not None:
        level = noise.covariance.diagonal().real.mean().sqrt().view(1, 1)
    elif noise.deviations is not None:
        level = _root_mean_square(noise.deviations)
    else:
        return white
    # Photon noise is largest where the signal is, so the weighted rows understate it tenfold.
    spread = _spread(white, level, basis, least=FAINT)
    if whitener is not None and not noise.offset:
        spread = spread.maximum(_spread(problem, DOUBT * level, basis, least=0))
    return replace(white, noise=Noise(deviations=level), spread=spread)


def _root_mean_square(values: Tensor) -> Tensor:
    values, peak = to_peak(values)
    return values.square().mean(1, keepdim=True).sqrt() * peak


def _spread(problem: Problem, level: Tensor, basis: Basis, least: float) -> Tensor:
    """Return the signals' standard deviations, from what y's variation holds beyond the noise."""
    sensing, (y, peak) = problem.sensing, to_peak(problem.y)
    total, peak = variation(y, sensing), peak[:, 0]
    noise = (level[:, 0] / or_one(peak)) ** 2 / (1 + sensing.complex_measurements)
    variance = (total - noise).maximum(least * total) + torch.finfo(y.dtype).eps ** 2
    gain, norm = typical_gain(sensing, basis, y), response(sensing, y)[0]
    return (variance / gain.flatten()).sqrt() * peak / norm.flatten()


def find_offset(problem: Problem, signal: Tensor) -> Tensor:
    """Return c = argmin ‖L⁻¹(y - Ax - c)‖² for each sample, or 0 if there is no offset."""
    is_complex = problem.sensing.complex_measurements
    if not problem.noise.offset:
        return from_parts(problem.y.new_zeros(len(signal), 1 + is_complex), is_complex)[:, 0]
    whitener = _whitener(problem)
    residual = from_parts(problem.y - problem.sensing.forward(flat_parts(signal)), is_complex)
    constant = _constant(problem, whitener)
    return dot(constant.conj(), _apply(whitener, residual))[:, 0] / squared(constant).sum()


def _whitener(problem: Problem) -> LinearOperator | None:
    """Return L⁻¹. Where the rows' variances repeat on every line of A, it acts along the lines."""
    noise, source = problem.noise, problem.sensing.source
    if (covariance := noise.covariance) is not None:
        variances = covariance.diagonal().real
        spreads = (variances / variances.mean()).sqrt()
        correlation = covariance / variances.mean() / spreads.outer(spreads)
        factor, weights = torch.linalg.cholesky_ex(correlation).L, (1 / spreads).diag()
        inverse = torch.linalg.solve_triangular(factor, weights.to(factor), upper=False)
        return AlongAxis(inverse, noise.grid, 1)
    if noise.deviations is None or noise.deviations.shape[1] == 1:
        return None
    weights = (_root_mean_square(noise.deviations) / noise.deviations)[0]
    if isinstance(source, AlongAxis) and has_values(weights):
        lines = source.split_measurements(weights)[0]
        if (lines == lines[0]).all():
            return AlongAxis(lines[0].diag(), source.output_shape, source.axis)
    return FunctionOperator(weights.mul, weights.mul, weights.shape, len(weights))


def _constant(problem: Problem, whitener: LinearOperator | None) -> Tensor:
    """Return L⁻¹1."""
    y = from_parts(problem.y, problem.sensing.complex_measurements)
    return _apply(whitener, torch.ones_like(y[0]))


def _projection(constant: Tensor, problem: Problem) -> LinearOperator:
    """Return I - uuᴴ. Under one matrix on every line each loses its own offset, to stay so."""
    source = problem.sensing.source
    if isinstance(source, AlongAxis):
        line = source.split_measurements(constant)[0, 0]
        matrix = torch.ones_like(line).diag() - line.outer(line.conj()) / squared(line).sum()
        return AlongAxis(matrix, source.output_shape, source.axis)
    u = constant / squared(constant).sum().sqrt()

    def project(values: Tensor) -> Tensor:
        return values - dot(u.conj(), values) * u

    return FunctionOperator(project, project, u.shape, len(u))


def _apply(W: LinearOperator | None, values: Tensor) -> Tensor:
    return values if W is None else W(values.unflatten(-1, W.shape))


def _through(W: LinearOperator, problem: Problem) -> Problem:
    is_complex = problem.sensing.complex_measurements
    y = to_parts(_apply(W, from_parts(problem.y, is_complex)), is_complex)
    return replace(problem, y=y, sensing=problem.sensing.followed_by(W), prepared=None)
