"""The prior of the splitting estimator: each coefficient has its own variance, and a support.

A coefficient's variance comes from the energy of the last estimate there and around it, which is
the paper's update with shared variances. The MRF's support then scales it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from amrf_torch._tensors import as_image_shape
from amrf_torch.priors.frames import Frame
from amrf_torch.priors.tiles import in_tiles

Weight = float | Tensor

# A background is sought in so many moves, within this many √τ, and must cover well over this share.
MEAN_SHIFTS, BACKGROUND_WIDTH, BACKGROUND_SHARE = 3, 0.5, 0.02


@dataclass(frozen=True)
class Shrinkage:
    """The prior's constants, fitted to crops of training photographs and to synthetic phantoms.

    Attributes:
        own, around: the weights of a coefficient's energy and of its neighbours' mean energy.
        off, on: factors on that sum, where the node is off and where it is on.
        evidence: the log odds of a node for each e-fold of its energy over its band's.
        frame, edges: for signals with edges, the shares of the two terms. The second penalises
            the gradient, since small coefficients alone do not stop an edge from ringing.
        edge_energy: the weight of the squared gradient in that term.
    """

    own: Weight = 0.38
    around: Weight = 0.2
    off: Weight = 0.85
    on: Weight = 1.1
    evidence: Weight = 1.0
    frame: Weight = 0.75
    edges: Weight = 0.43
    edge_energy: Weight = 0.35


def inverse_gain(frame: Frame, estimate: Tensor, support: Tensor, constants: Shrinkage) -> Tensor:
    """Return 1 + ν/τ, the inverse of the share of r that is noise. The estimate is in √τ.

    With E the weighted energy, that is (1 + E)²: like a Wiener filter for small coefficients, and
    with less bias for large ones.
    """
    factor = frame.from_nodes(constants.off + (constants.on - constants.off) * support)
    energy = frame.energy(estimate, constants.own, constants.around)
    return energy.mul_(factor).add_(1).pow_(2)


def noise_part(
    frame: Frame, observed: Tensor, estimate: Tensor, support: Tensor, constants: Shrinkage
) -> Tensor:
    """Return the part of r that the prior takes for noise. The estimate is in units of √τ."""

    def rejected(frame: Frame, observed: Tensor, estimate: Tensor, support: Tensor) -> Tensor:
        ratio = inverse_gain(frame, estimate, support, constants)
        return frame.synthesise(frame.analyse(observed) / ratio)

    noise = constants.frame * in_tiles(rejected, frame, observed, estimate, support)
    if not frame.has_edges:
        return noise
    diffused = _perona_malik(frame, observed - noise, estimate, constants.edge_energy)
    return noise + constants.edges * diffused


def node_gains(
    frame: Frame, estimate: Tensor, support: Tensor, constants: Shrinkage
) -> tuple[Tensor, Tensor]:
    """Return each node's mean of 1 + E, and of the share of r that passes, 1 - 1/(1 + E)²."""

    def means(frame: Frame, estimate: Tensor, support: Tensor) -> Tensor:
        ratio = inverse_gain(frame, estimate, support, constants)
        return torch.cat([frame.to_nodes(ratio.sqrt()), frame.to_nodes(ratio.reciprocal())], 2)

    energy, rejected = in_tiles(means, frame, estimate, support).chunk(2, 2)
    return energy, 1 - rejected


def background_level(frame: Frame, estimate: Tensor) -> Tensor:
    """Return the commonest value near 0 in each plane of an estimate, by mean shift.

    The prior draws dark regions to 0. Where they are only dim, that would break them into blotches.
    """
    planes, level = estimate.unflatten(2, (-1, math.prod(frame.basis.layout[1:]))), 0.0
    for _ in range(MEAN_SHIFTS):
        weights = (1 + ((planes - level) / BACKGROUND_WIDTH).square()).square().reciprocal()
        level = (weights * planes).mean(3, True) / (weights.mean(3, True) + BACKGROUND_SHARE)
    return (level + torch.zeros_like(planes)).flatten(2)


def _perona_malik(frame: Frame, observed: Tensor, estimate: Tensor, weight: Weight) -> Tensor:
    """Return what a Perona–Malik step takes from r. It stops at the estimate's edges."""
    basis = frame.basis
    sides = as_image_shape(basis.shape)[-2 - basis.volume :]
    axes = [axis for axis, side in enumerate(sides, -len(sides)) if side > 1]
    images, guide = (signal.unflatten(2, (-1, *sides)) for signal in (observed, estimate))

    def slope(values: Tensor, axis: int) -> Tensor:
        return values.diff(dim=axis, append=values.narrow(axis, -1, 1))

    energy = torch.zeros_like(guide[:, :, :1])
    for axis in axes:
        energy = energy + slope(guide, axis).square().mean(2, keepdim=True)
    resistance = 2 * len(axes) * (1 + weight * energy)
    change = torch.zeros_like(images)
    for axis in axes:
        flow = slope(images, axis) / resistance
        change = change + (flow.roll(1, axis) - flow)  # the last flow is 0, so none wraps round
    return change.flatten(2)
