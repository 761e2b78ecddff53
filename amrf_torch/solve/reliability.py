"""Whether an estimate can be trusted: is its error nearer a tenth of the signal's energy, or half?

The witnesses are the prediction risk, the posterior and the residuals. But for an image's mean,
none sees what A never measures.
"""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off, dot, or_one, ratio, to_peak
from amrf_torch.bases.base import Basis
from amrf_torch.linear.probes import response
from amrf_torch.linear.sensing import Sensing, flat_parts
from amrf_torch.solve.noise.residuals import TAILS, Residuals
from amrf_torch.solve.problem import Problem
from amrf_torch.solve.result import CAUSES, ConvergenceWarning, Recovery

# The most of y, and of the signal, that an estimate may fail to predict. A wrong matrix looks like
# noise, so this is also the most noise: an SNR of about 3 dB.
UNEXPLAINED = 0.35
# The same for a real signal under complex measurements, whose "noise" may be an imaginary part.
UNEXPLAINED_IF_REAL = 0.25
# An estimate that misses this much of y's variation is little more than the mean. That passes only
# for a signal so flat that what is missed is below the second share of its energy.
USELESS, FLAT = 0.85, 0.2
# The largest expected error, as a share of the signal's energy. Estimators lean to confidence
# where they fail, so it is near the tenth.
UNCERTAIN = 0.15
# Measurements pin down at most about this many coefficients each, even with the MRF's help.
PINNED = 0.75
# An estimate that spreads its energy further has shrunk it too, so its error is a multiple of it.
SHRINKAGE = 4.0
# An estimate with this share of its energy in its mean rests on that one number.
MOSTLY_MEAN = 0.8
# A posterior is too narrow by this times the square of the load, the coefficients in use for each
# measurement. Along a single axis neighbours help little, and the second is the most load.
OVERCONFIDENCE, CHAIN_LOAD = 1.5, 0.7
# A does not measure the mean if its gain for it is below this share of its usual gain.
BLIND = 0.01
# The share of the measurements that a fit is taken to use up, at most. At 1 nothing is left.
MOST_FITTED = 0.9
# Up to this many channels are colours. More may be planes.
COLOURS = 4
# Two channels' energies overlap by about a third where they share a support and their values are
# independent, and by a third of their density where they do not.
SHARED_OVERLAP = 0.15
# The residuals contradict the noise model beyond these values and `TAILS`. See `Residuals`.
TREND, EXCESS, BIAS, CORRELATION = 0.12, 0.5, 0.15, 0.6
# A mean or a correlation must also be this many times its spread by chance, 1/√M, and the
# residuals must hold this share of y. No real instrument is exact.
SURE, MATERIAL = 4.5, 1e-3
# A fit absorbs most of a bad reading or of a bright row's noise, so less of those counts.
SLIGHT = 1e-4

ADVICE = {
    "offset": "y seems to hold an offset, such as a dark level. Pass offset=True.",
    "operator": (
        "Neighbouring residuals agree, so the operator is slightly wrong, as with a wrong centre "
        "of rotation, or the noise is correlated and noise= needs its covariance."
    ),
    "photon noise": "The residuals grow with y, as photon noise does. Pass noise='poisson'.",
    "bad readings": (
        "The residuals have heavy tails, as bad readings or rows of unequal noise give. Pass mask= "
        "or each row's noise=, or let AdaptiveMRF learn the noise."
    ),
    "poor fit": (
        "The estimate does not predict measurements that it did not see, or is too uncertain. "
        "Likely causes: A is not the matrix that measured y, or misses the mean; too few rows, or "
        "too much noise; a basis in which the signal is not sparse (try basis='auto'); MATLAB's "
        "column-major order; a complex signal taken as real (complex_signal=True); a volume taken "
        "for channels (volume=True)."
    ),
}


def with_verdict(result: Recovery, problem: Problem, basis: Basis, e: Residuals) -> Recovery:
    """Fill in `reliable` and `flaws`, for a whitened problem and the result's residuals."""
    chance, material, felt = SURE / problem.y.shape[1] ** 0.5, e.share > MATERIAL, e.share > SLIGHT
    with autocast_off(problem.y.device):
        found = {
            "offset": material & (e.bias > max(BIAS, chance**2)),
            "operator": material & (e.correlation > max(CORRELATION, chance)),
            "photon noise": felt & (e.trend > max(TREND, chance / 2)) & (e.excess > EXCESS),
            "bad readings": felt & (e.tails > TAILS),
            "poor fit": ~judge(result, problem, basis),
        }
    flaws = sum(found[cause] * 2**k for k, cause in enumerate(CAUSES))
    return replace(result, reliable=flaws == 0, flaws=flaws)  # type: ignore[arg-type]


def with_cause(result: Recovery, cause: str) -> Recovery:
    """Return the result with every sample unreliable for this cause too."""
    flaws = result.flaws | 2 ** CAUSES.index(cause)
    return replace(result, reliable=flaws == 0, flaws=flaws)


@torch.no_grad()
def judge(result: Recovery, problem: Problem, basis: Basis) -> Tensor:
    """Tell for each sample whether its estimate is reliable. The basis gives the signal's grid."""
    (y, y_peak), (signal, peak) = to_peak(problem.y), to_peak(flat_parts(result.signal))
    energy, sensing, peak = signal.square().mean(1), problem.sensing, peak[:, 0]
    (rows, columns), (norm, flat) = sensing.size, response(sensing, y)

    # 1. It predicts measurements that it did not see. The miss is weighed against y's variation,
    # since the mean can be right in a useless estimate, and against the signal that A would need
    # to make it, since a flat picture has little variation but the noise.
    missed = result.prediction_risk * y.square().mean(1)
    measured = energy * ratio(norm.flatten() * peak, y_peak[:, 0]).square() * columns / rows
    of_variation, of_signal = ratio(missed, variation(y, sensing)), ratio(missed, missed + measured)
    taken_as_real = sensing.complex_measurements and not sensing.complex_signal
    limit = UNEXPLAINED_IF_REAL if taken_as_real else UNEXPLAINED
    unexplained = of_variation.minimum(of_signal) > limit
    useless = (of_variation > USELESS) & (of_signal > FLAT)
    sound = missed.isfinite() & ~(unexplained | useless)

    # 2. Its posterior is narrow. A good fit proves nothing where many signals fit.
    coefficients = to_peak(flat_parts(result.coefficients))[0]
    level = signal.mean(1).square() > MOSTLY_MEAN * energy
    load = effective_count(coefficients) * ~level * (1 / rows if columns > rows else 0)
    variance = ratio(ratio(result.signal_variance.flatten(1).sum(1), peak), peak) / columns
    error = ratio(variance, variance + energy) * (1 + OVERCONFIDENCE * load.clamp_max(1) ** 2)
    sound = sound & (error + _unpinned(coefficients, signal, rows) <= UNCERTAIN)
    if basis.neighbours.count(basis.layout) <= 2:
        return sound & (load <= CHAIN_LOAD)
    # Zeros among the pixels tell an image's mean, and in a transform nothing does.
    transformed = (result.coefficients != result.signal).flatten(1).any(1)
    return sound & ~(transformed & (dot(flat, flat).flatten() < BLIND**2 * columns))


def variation(y: Tensor, sensing: Sensing) -> Tensor:
    """Return the mean square of what no constant signal explains of y."""
    flat = response(sensing, y)[1][:, 0]
    return (y - ratio(dot(y, flat), dot(flat, flat)) * flat).square().mean(1)


def _unpinned(coefficients: Tensor, signal: Tensor, rows: int) -> Tensor | float:
    """Return the error, as a share, that energy in more coefficients than M can pin down implies.

    An estimate that merely interpolates y has much of it, and may report no variance. Values
    that agree with their neighbours pin each other, so it counts only as the signal is rough.
    """
    unmeasured = 1 - rows / coefficients.shape[1]
    if unmeasured <= 0:
        return 0.0
    energy = coefficients.square()
    total, pinned = energy.sum(1), energy.topk(max(1, int(PINNED * rows)), sorted=False).values
    roughness = ratio(signal.diff().square().sum(1), 2 * signal.square().sum(1)).clamp_max(1)
    return SHRINKAGE * unmeasured * roughness.square() * ratio(total - pinned.sum(1), total)


@torch.no_grad()
def assess_fit(
    y: Tensor, sensing: Sensing, signal: Tensor, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the prediction risk and the mean squared error of the signal, from the estimate alone.

    1. The estimate has k coefficients, or k steps if those are fewer. They fit the share d = k/M
       of any noise, so the residual r means noise r/(1 - d) and a risk r/(1 - d)².
    2. Choosing k of N columns explains more by chance: a factor of about (N/k)^(2k/M).
    3. What the risk holds beyond the noise is the signal's error.
    4. With k near M or above, a fit proves nothing: the error is that of the least-norm solution.
    """
    (rows, columns), (y, peak), (values, _) = sensing.size, to_peak(y), to_peak(coefficients)
    power = y.square().mean(1)
    residual = (y - sensing.forward(signal) / or_one(peak)).square().mean(1)
    count = effective_count(values).minimum(effective_count(values.diff())).clamp(1, columns)
    free = 1 - (count / rows).clamp_max(MOST_FITTED)
    chance = 2 * count * (columns / count).log() / rows
    risk = (residual.log() - 2 * free.log() + chance).exp().minimum(residual.maximum(power))
    share = ratio((risk - residual / free).relu(), variation(y, sensing)).clamp_max(1)
    share = torch.where(count < MOST_FITTED * rows, share, share.clamp_min(columns / rows - 1))
    return ratio(risk, power), share * signal.var(1, correction=0)


def effective_count(values: Tensor) -> Tensor:
    """Return how many normal values would have the same ratio of ℓ₁ to ℓ₂ norm as each row."""
    return torch.pi / 2 * ratio(values.abs().sum(1).square(), values.square().sum(1))


def alert(result: Recovery, basis: Basis | None) -> None:
    """Warn of what a user must hear whichever fields they read. A basis may hold a volume."""
    if count := int(result.prediction_risk.isinf().sum()):
        warnings.warn(
            f"{count} of {len(result.signal)} samples diverged. They hold their best finite "
            "estimate, with converged=False. Check that A is the matrix that measured y.",
            ConvergenceWarning,
            stacklevel=4,
        )
    if basis is not None and _ends_in_colours(basis):
        height, width, colours = basis.shape
        warnings.warn(
            f"Shape {basis.shape} is taken for {height} channels of {width} × {colours} values. "
            f"A colour image needs its channels first, {colours, height, width}, in the operator "
            "too, as from x.transpose(2, 0, 1). For a volume, pass volume=True.",
            stacklevel=4,
        )
    elif basis is not None and _lack_shared_support(flat_parts(result.coefficients), basis):
        warnings.warn(
            f"The first axis of shape {basis.shape} is taken for channels with one support, but "
            "they do not share one. For a volume or a video, pass volume=True.",
            stacklevel=4,
        )


def _ends_in_colours(basis: Basis) -> bool:
    shape = basis.shape
    return len(shape) == 3 and not basis.volume and 3 <= shape[2] <= COLOURS < min(shape[:2])


@torch.no_grad()
def _lack_shared_support(coefficients: Tensor, basis: Basis) -> bool:
    """Tell whether many channels of flat real coefficients are mostly large in different places."""
    channels, height, width = basis.layout
    if channels <= COLOURS:
        return False
    energy = to_peak(coefficients)[0].square().unflatten(1, (-1, channels, height * width)).sum(1)
    sizes = torch.linalg.vector_norm(energy, dim=2)
    own = sizes.square().sum()
    # The cosine between two channels, averaged over the pairs with more weight on strong ones.
    overlap, most = energy.sum(1).square().sum() - own, sizes.sum(1).square().sum() - own
    # The last term is for rounding, where one channel holds nearly everything.
    return bool(overlap < SHARED_OVERLAP * most - torch.finfo(own.dtype).eps ** 0.5 * own)


def explain(result: Recovery) -> str:
    """Return the text of the warning that some of a call's samples are not reliable."""
    flaws = {2 ** len(CAUSES) - 1} if result.flaws is None else set(result.flaws.flatten().tolist())
    advice = [ADVICE[cause] for k, cause in enumerate(CAUSES) if any(f & 2**k for f in flaws)]
    return (
        f"{int((~result.reliable).sum())} of {result.reliable.numel()} samples are probably far "
        f"from their signals. {' '.join(advice)} The `reliable` field of solve() tells which."
    )
