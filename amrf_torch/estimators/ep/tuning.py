"""What an unrolled `ep` stage learns for each of its steps. All of it starts at no effect."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from amrf_torch.mrf import Potentials
from amrf_torch.priors.mixture import Mixture
from amrf_torch.priors.refiner import CORRECTIONS, FEATURES

NEIGHBOURS = 8
# Couplings act through eight neighbours at once, so they need smaller steps than the rest.
COUPLING_UNIT = 0.1


@dataclass(frozen=True)
class Gains:
    """Positive factors on the quantities of one step."""

    damping: Tensor
    variance_damping: Tensor
    field_damping: Tensor
    observed_variance: Tensor
    divergence: Tensor
    noise: Tensor
    evidence: Tensor
    field: Tensor
    coupling: Tensor
    mean: Tensor
    on_variance: Tensor
    off_variance: Tensor


GAINS = len(Gains.__dataclass_fields__)


@dataclass(frozen=True)
class StepTuning:
    """One step's share of a `Tuning`."""

    gains: Gains
    offsets: Tensor
    network_gains: Tensor
    nodes: Tensor | None

    def adjust_mixture(self, mixture: Mixture) -> Mixture:
        """Scale the prior's parameters."""
        gains, mean = self.gains, mixture.mean
        on_variance = mixture.on_variance * gains.on_variance
        if self.nodes is not None:
            on_variance = on_variance * self.nodes[1].exp()
        mean = None if mean is None else mean * gains.mean
        return Mixture(mean, on_variance, mixture.off_variance * gains.off_variance)

    def adjust_potentials(self, potentials: Potentials, grid: tuple[int, ...]) -> Potentials:
        """Scale the MRF, and add a bias and a coupling for each direction."""
        field = potentials.field * self.gains.field + self.offsets[0]
        if self.nodes is not None:
            field = field + self.nodes[0]
        directions = self.offsets[4:6] if grid[0] == 1 else self.offsets[1:]
        if potentials.depth > 1:  # the planes before and after keep the fitted coupling
            directions = pad(self.offsets[1:], (NEIGHBOURS + 1, NEIGHBOURS + 1))
        coupling = potentials.coupling * self.gains.coupling
        coupling = coupling + COUPLING_UNIT * directions[:, None, None]
        return Potentials(field, coupling, depth=potentials.depth)


class Tuning(nn.Module):
    """The parameters of one stage.

    Args:
        refined: also learn a factor on each input and output of the network.
        grid: also learn a field and a log variance for each node, which binds the model to it.
    """

    def __init__(self, steps: int, *, refined: bool, grid: tuple[int, ...] | None) -> None:
        super().__init__()
        factors = GAINS + refined * (FEATURES + CORRECTIONS)
        self.log_gains = nn.Parameter(torch.zeros(steps, factors))
        self.offsets = nn.Parameter(torch.zeros(steps, 1 + NEIGHBOURS))
        self.nodes = None if grid is None else nn.Parameter(torch.zeros(2, *grid))

    def forward(self, step: int, like: Tensor) -> StepTuning:
        """Return the values for one step, in the precision and on the device of `like`."""
        factors = self.log_gains[step].to(like).exp()
        nodes = None if self.nodes is None else self.nodes.to(like)
        gains = Gains(*factors[:GAINS].unbind())
        return StepTuning(gains, self.offsets[step].to(like), factors[GAINS:], nodes)
