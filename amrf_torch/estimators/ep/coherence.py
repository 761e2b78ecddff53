"""Matrices that favour the very directions in which signals are strong.

Expectation propagation assumes that A sees every direction alike, a share M/N of it, and so it
steps N/M times the back-projected residual. Where A sees a direction in full, that overshoots.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from amrf_torch._tensors import has_values, select
from amrf_torch._tracing import may_hold
from amrf_torch.linear.system import System

# A direction counts as seen where its gain is well above this.
RIDGE = 0.01
# A direction is favoured if A sees this many times the average share of it, plus the margin.
# By chance, a random matrix stays well below that. Steps diverge from about twice the average.
EVEN, MARGIN = 1.4, 0.1
# Restrained steps creep along the directions that A hardly sees, so each repeats up to this share
# of the last one, as far as the two agree.
MOMENTUM = 0.95
# The smooth probes: cosines of up to this many half periods along the longer axes.
WAVES = 4


@dataclass(frozen=True)
class Coherence:
    """What sets a matrix apart from a random one.

    Attributes:
        means: `(..., k, columns)`, orthonormal or zero. Directions close to a channel's mean that
            A favours, as a matrix of 0s and 1s does. They take a plain step. None for most.
        restraint: `(..., 1, 1)`, a factor on the share of a new message that is taken. It is
            below 1 for matrices that favour low frequencies, as variable-density masks do.
        momentum: like `restraint`, the share of the last move that is repeated. None for most.
    """

    means: Tensor | None = None
    restraint: Tensor | float = 1.0
    momentum: Tensor | None = None
    per_sample: bool = False

    def select_samples(self, index: Tensor) -> "Coherence":
        """Keep what belongs to the samples that are still running."""
        if not self.per_sample:
            return self
        means, momentum = select(self.means, index), select(self.momentum, index)
        return Coherence(means, select(self.restraint, index), momentum, per_sample=True)


_known: WeakKeyDictionary[System, dict[tuple[int, int], Coherence]] = WeakKeyDictionary()


def measure_coherence(system: System, grid: tuple[int, int], like: Tensor) -> Coherence:
    """Probe a system with constant and with smooth signals. Its groups are planes of this grid.

    A system that comes from the cache is probed only once.
    """
    if not has_values(like) or torch._C._are_functorch_transforms_active():
        return _probe(system, grid, like)
    known, graph = _known.setdefault(system, {}), torch.is_grad_enabled()
    if grid not in known:
        with torch.inference_mode(False), torch.set_grad_enabled(graph):  # it may serve autograd
            known[grid] = _probe(system, grid, like)
    return known[grid]


def _probe(system: System, grid: tuple[int, int], like: Tensor) -> Coherence:
    one = torch.ones(1, 1, 1, dtype=like.dtype, device=like.device)

    def seen(probes: Tensor) -> Tensor:
        return system.lift(system.solve(system.project(probes), one, RIDGE * one))

    constants, waves = _probes(system.columns, *grid, like)
    images = seen(constants)
    overlaps = (images @ constants.mT).detach()
    shares, mixing = torch.linalg.eigh(overlaps.cpu() if overlaps.is_mps else overlaps)
    average = (system.weights * system.gains / (system.gains + RIDGE)).sum(-1, keepdim=True)
    average = average / system.columns
    measured = shares.to(like)[..., None] > EVEN * average + MARGIN
    means = None
    if may_hold(measured):
        means = torch.nn.functional.normalize(mixing.to(like).mT @ images, dim=-1) * measured
    favour = (seen(waves) * waves).sum(-1, keepdim=True).mean(-2, keepdim=True) / average
    favoured = favour > EVEN + MARGIN / average
    if not may_hold(favoured):
        return Coherence(means, per_sample=system.per_sample)
    restraint, momentum = torch.where(favoured, EVEN / favour, 1), MOMENTUM * favoured.to(like)
    return Coherence(means, restraint, momentum, system.per_sample)


def _probes(columns: int, height: int, width: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return unit vectors `(1, k, columns)`: each plane's constant, and smooth zero-mean ones."""
    planes = columns // (height * width)
    constants = torch.eye(planes, dtype=like.dtype, device=like.device)
    constants = constants.repeat_interleave(height * width, 1)

    def cosines(size: int) -> Tensor:
        position = (torch.arange(size, device=like.device, dtype=like.dtype) + 0.5) / size
        orders = torch.arange(1, WAVES + 1, device=like.device, dtype=like.dtype)
        return torch.cos(torch.pi * orders[:, None] * position)

    waves = cosines(height)[:, :, None] + cosines(width).flip(0)[:, None, :]
    waves = waves.flatten(1).repeat(1, planes)
    normalize = torch.nn.functional.normalize
    return normalize(constants, dim=1)[None], normalize(waves, dim=1)[None]
