"""Cheap signs in ep's outcome that a search on the support may do better.

They cost one product with A, one with its adjoint, and a few passes over the coefficients.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from amrf_torch._tensors import cast
from amrf_torch.bases.base import Basis
from amrf_torch.estimators.search.dictionary import analyse, synthesise
from amrf_torch.estimators.search.pool import capacity
from amrf_torch.linear.sensing import Sensing
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.problem import Problem
from amrf_torch.models.uncertainty import ratio, to_peak, unseen_share
from amrf_torch.models.verdict import UNCERTAIN, UNEXPLAINED

# On a wrong support ep is too confident. So an estimate that is no picture, in pixels or in a
# transform, has failed once it expects an error of this share of its energy.
UNCERTAIN_OF_SPIKES = 0.04
# Up to one node for this many rows counts as few. With more, ep learns its prior well.
ROWS_PER_NODE = 8
# A node stands out if it gains this many times log N in log evidence. Noise gains about log N.
PRICE = 1.5
# The energy must fall this many times from the nodes that stand out to the next as many. A power
# law 1/k falls 8 times. In a transform, where photographs often do more, it takes the second.
CLIFF, CLIFF_IN_BANDS = 10.0, 20.0
# Two columns this alike break ep's assumption that its errors are white.
COHERENT = 0.5
# Neighbours in an estimate that correlate more than this, and more than their columns do, are
# strokes or runs of the signal itself. Beyond the second, a blur could hide spikes in them.
SMOOTH, BLURRED = 0.5, 0.7


@torch.no_grad()
def calls_for_search(outcome: Outcome, problem: Problem, basis: Basis) -> tuple[Tensor, Tensor]:
    """Tell for each sample whether ep may be wrong in a way that the search mends.

    Also tell whether that is for columns that are alike, under which ep misjudges its own error.
    """
    values, peak = to_peak(outcome.coefficients)
    energy = values.square().unflatten(1, (-1, math.prod(basis.layout[1:])))
    correlation = ratio((values[:, 1:] * values[:, :-1]).sum(1), energy.sum((1, 2)))
    doubt = _uncertainty(outcome, values, peak)
    failed = (outcome.unseen > UNEXPLAINED) | (doubt > UNCERTAIN)
    if basis.bands.count == 1:
        failed |= (doubt > UNCERTAIN_OF_SPIKES) & (correlation < SMOOTH)
    noise = unseen_share(outcome.noise_variance.sqrt(), problem.y)
    few = _few_stand_out(energy, noise, problem.y.shape[1], basis)
    smeared = _smeared(energy, correlation, outcome.support, problem.sensing, basis)
    return failed | few | smeared, smeared


@torch.no_grad()
def error_shares(outcome: Outcome, problem: Problem) -> tuple[Tensor, Tensor]:
    """Return the share of y that an estimate leaves as noise, and the share of x that it doubts.

    Their sum is its error on a new random measurement, by one formula for every estimator.
    """
    y, peak = to_peak(problem.y)
    residual = y - problem.sensing.forward(outcome.signal) / peak[:, None]
    noise = torch.maximum(residual.square().mean(1), outcome.noise_variance / peak / peak)
    noise = torch.where(outcome.diverged, torch.inf, ratio(noise, y.square().mean(1)))
    return noise, _uncertainty(outcome, *to_peak(outcome.coefficients))


def _uncertainty(outcome: Outcome, values: Tensor, peak: Tensor) -> Tensor:
    """Return the posterior variance's share of the energy, for coefficients `values · peak`."""
    variance = outcome.variance.sum(1) / peak / peak
    return ratio(variance, variance + values.square().sum(1)).nan_to_num(1.0)  # ∞/∞ for x = 0


def _few_stand_out(energy: Tensor, noise: Tensor, rows: int, basis: Basis) -> Tensor:
    """Tell whether a few nodes rise steeply above the rest. ep then takes noise for signal.

    Args:
        energy: of the coefficients, `(batch, C, nodes)`.
        noise: its share of y.
    """
    (channels, nodes), cliff = energy.shape[1:], CLIFF if basis.bands.count == 1 else CLIFF_IN_BANDS
    energy = energy.sum(1)
    noise = (noise + 10 * torch.finfo(noise.dtype).eps) * energy.sum(1)
    energy = _details(energy, basis)
    most = max(1, min(rows // (ROWS_PER_NODE * channels), capacity(rows, nodes, channels)))
    largest = pad(energy.topk(min(2 * most + 1, nodes)).values, (0, max(0, 2 * most + 1 - nodes)))
    left = (energy.sum(1) + noise)[:, None] - largest.cumsum(1)
    counts = torch.arange(2 * most + 1, device=energy.device)
    count = 1 + (left.log() + counts * (2 * PRICE * math.log(nodes) / rows)).argmin(1, True)
    above, below = (7 * count - 1) // 10, (2 * count).clamp_max(2 * most)
    return ((count <= most) & (largest.gather(1, above) > cliff * largest.gather(1, below)))[:, 0]


def _smeared(
    energy: Tensor, correlation: Tensor, support: Tensor, sensing: Sensing, basis: Basis
) -> Tensor:
    """Tell whether the estimate could be spikes that ep spread over columns which are alike.

    The column of the largest coefficient speaks for all. Its products with the others are taken
    about their mean, since ep copes with a part that all columns share.
    """
    channels, nodes = energy.shape[1:]
    strongest = _details(energy, basis).flatten(1).argmax(1, keepdim=True)
    atom = synthesise(basis, torch.zeros_like(energy).flatten(1).scatter_(1, strongest, 1))
    products = analyse(basis, sensing.adjoint(to_peak(sensing.forward(atom))[0]))
    products = _details(products.view_as(energy), basis).flatten(1)
    products = products - products.mean(1, keepdim=True)
    likeness = (products / products.gather(1, strongest)).abs().scatter_(1, strongest, 0)
    coherent = likeness.amax(1) > COHERENT
    if not coherent.any():
        return coherent

    beside = torch.cat([strongest - 1, strongest + 1], 1) % (channels * nodes)
    blur = likeness.gather(1, beside).amax(1)
    smooth = (correlation > blur.clamp_min(SMOOTH)) & (blur < BLURRED)
    # A spike spreads over about this many columns, so the support stands for so many spikes.
    spikes = support.mean(1) * nodes / (1 + likeness.square().sum(1))
    return coherent & ~smooth & (spikes <= capacity(sensing.size[0], nodes, channels))


def _details(values: Tensor, basis: Basis) -> Tensor:
    """Zero the coarsest band of `(..., nodes)`. It stands out in any photograph."""
    bands = basis.bands
    if bands.count == 1:
        return values
    fine = cast(bands.octaves, values) > cast(bands.octaves, values).min()
    return values * bands.spread(fine.to(values.dtype)).flatten()
