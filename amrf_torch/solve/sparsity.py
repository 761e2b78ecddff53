"""Cheap signs in ep's result that a search on the support may do better.

They cost one product with A, one with its adjoint, and a few passes over the coefficients.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from amrf_torch._tensors import cast, or_one, ratio, to_peak
from amrf_torch._tracing import may_hold
from amrf_torch.bases.base import Basis
from amrf_torch.estimators.search.pool import capacity
from amrf_torch.linear.probes import gram_columns
from amrf_torch.linear.sensing import Sensing, flat_parts
from amrf_torch.solve.problem import Problem
from amrf_torch.solve.reliability import UNCERTAIN, UNEXPLAINED
from amrf_torch.solve.result import Recovery

# A support is sharp if the signal's uncertainty is at most this many times the noise, and half of
# its values are this many standard deviations from 0. Of a power law most are barely above noise.
SHARP, CLEAR = 10.0, 10.0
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


def calls_for_search(result: Recovery, problem: Problem, basis: Basis) -> tuple[Tensor, ...]:
    """Tell where a few nodes stand out, where spikes may be smeared, and where ep is in doubt."""
    values = to_peak(flat_parts(result.coefficients))[0]
    energy = values.square().unflatten(1, (-1, math.prod(basis.layout[1:])))
    correlation = ratio((values[:, 1:] * values[:, :-1]).sum(1), energy.sum((1, 2)))
    uncertain = _uncertainty(result)
    failed = uncertain > UNCERTAIN
    if problem.y.shape[1] >= problem.sensing.size[1]:  # the full support may then fit exactly
        failed |= result.prediction_risk > UNEXPLAINED
    if basis.bands.count == 1:
        failed |= (uncertain > UNCERTAIN_OF_SPIKES) & (correlation < SMOOTH)
    noise = noise_share(result, problem)
    few = _few_stand_out(energy, noise, problem.y.shape[1], basis)
    smeared = _smeared(energy, correlation, result.support.flatten(1), problem.sensing, basis)
    return few, smeared, failed


def is_sharp(found: Recovery, problem: Problem) -> Tensor:
    """Tell whether a search has plainly found the support."""
    noise, uncertain = noise_share(found, problem), _uncertainty(found)
    on = (found.support > 0.5).flatten(1)
    clear = on & (found.coefficients.abs() > CLEAR * found.variance.sqrt()).flatten(1)
    certain = (uncertain < SHARP * noise) & (noise + uncertain <= UNEXPLAINED)
    return certain & (2 * clear.sum(1) >= on.sum(1)) & found.prediction_risk.isfinite()


def noise_share(result: Recovery, problem: Problem) -> Tensor:
    """Return the noise variance over the mean square of y."""
    y, peak = to_peak(problem.y)
    unit = or_one(peak[:, 0])
    noise = result.noise_variance / unit / unit
    return ratio(noise / (1 + problem.sensing.complex_measurements), y.square().mean(1))


def _uncertainty(result: Recovery) -> Tensor:
    """Return the posterior variance's share of the energy."""
    values, peak = to_peak(flat_parts(result.coefficients))
    unit = or_one(peak[:, 0])
    variance = result.variance.flatten(1).sum(1) / unit / unit
    return ratio(variance, variance + values.square().sum(1)).nan_to_num(1.0)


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
    products = gram_columns(replace(sensing, basis=basis), strongest, energy)
    products = _details(products.view_as(energy), basis).flatten(1)
    products = products - products.mean(1, keepdim=True)
    likeness = (products / products.gather(1, strongest)).abs().scatter_(1, strongest, 0)
    coherent = likeness.amax(1) > COHERENT
    if not may_hold(coherent):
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
