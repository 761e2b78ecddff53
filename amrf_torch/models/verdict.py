"""Whether an estimate can be trusted: is its error nearer a tenth of the signal's energy, or half?

There are two witnesses. But for an image's mean, neither sees what A never measures.
"""

import torch
from torch import Tensor

from amrf_torch.bases.base import Basis
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.problem import Problem
from amrf_torch.models.uncertainty import effective_count, ratio, survey, to_peak

# The most of y, and of the signal, that an estimate may fail to predict. A wrong matrix looks like
# noise, so this is also the most noise: an SNR of about 3 dB.
UNEXPLAINED = 0.35
# The same for a real signal under complex measurements, whose "noise" may be an imaginary part.
UNEXPLAINED_IF_REAL = 0.25
# An estimate that misses this much of y's contrast is little more than the mean. That passes only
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


@torch.no_grad()
def judge(outcome: Outcome, problem: Problem, basis: Basis) -> Tensor:
    """Tell for each sample whether its estimate is reliable. The basis gives the signal's grid."""
    (y, y_peak), (signal, peak) = to_peak(problem.y), to_peak(outcome.signal)
    energy, sensing = signal.square().mean(1), problem.sensing

    # 1. It predicts measurements that it did not see. The miss is weighed against y's contrast,
    # since the mean can be right in a useless estimate, and against the signal that A would need
    # to make it, since a flat picture has little contrast but the noise.
    contrast, gain, mean_gain = survey(y, sensing)
    unseen = outcome.unseen * y.square().mean(1)
    of_contrast = ratio(unseen, contrast)
    of_signal = ratio(unseen, unseen + energy * (gain * peak / y_peak).square())
    taken_as_real = sensing.complex_measurements and not sensing.complex_signal
    limit = UNEXPLAINED_IF_REAL if taken_as_real else UNEXPLAINED
    unexplained = of_contrast.minimum(of_signal) > limit
    useless = (of_contrast > USELESS) & (of_signal > FLAT)
    sound = unseen.isfinite() & ~(unexplained | useless)

    # 2. Its posterior is narrow. A good fit proves nothing where many signals fit.
    (rows, columns), coefficients = sensing.size, to_peak(outcome.coefficients)[0]
    flat = signal.mean(1).square() > MOSTLY_MEAN * energy
    load = effective_count(coefficients) * ~flat * ((columns > rows) / rows)
    variance = outcome.signal_variance.mean(1) / peak / peak
    error = ratio(variance, variance + energy) * (1 + OVERCONFIDENCE * load.clamp_max(1) ** 2)
    sound = sound & (error + _unpinned(coefficients, signal, rows) <= UNCERTAIN)
    if min(basis.layout[1:]) == 1:
        return sound & (load <= CHAIN_LOAD)
    # Zeros among the pixels tell an image's mean, and in a transform nothing does.
    transformed = (outcome.coefficients != outcome.signal).any(1)
    return sound & ~(transformed & (mean_gain < BLIND * gain))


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


def explain(count: int, total: int) -> str:
    """Return the text of the warning that so many of a call's samples are not reliable."""
    return (
        f"{count} of {total} samples are probably far from their signals: the estimate does not "
        "predict measurements that it did not see, or is too uncertain. Likely causes: A is not "
        "the matrix that measured y, or misses the mean; too few rows, or too much noise; a basis "
        "in which the signal is not sparse (try basis='auto'); MATLAB's column-major order; a "
        "complex signal taken as real (complex_signal=True); a volume taken for channels "
        "(volume=True). The `reliable` field of solve() tells which samples."
    )
