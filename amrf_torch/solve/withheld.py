"""Cross-validation: which rows to withhold, and how well an estimate predicts them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from amrf_torch._tensors import or_one, random_signs, ratio, seeded, to_peak
from amrf_torch.bases.base import Basis
from amrf_torch.linear.cache import cached
from amrf_torch.linear.probes import PROBES, pink, row_responses
from amrf_torch.linear.sensing import Sensing, flat_parts
from amrf_torch.operators import AlongAxis
from amrf_torch.solve.problem import Problem
from amrf_torch.solve.result import Recovery

# The share of the rows that is withheld, and the share that never is: without the strongest rows,
# such as the centre of k-space, the problem would be another one.
WITHHELD, STRONGEST = 0.1, 0.02


@dataclass(frozen=True)
class Split:
    """A problem's rows in two parts."""

    kept: Problem
    withheld: Problem

    @classmethod
    def of(cls, problem: Problem, basis: Basis) -> "Split":
        """Split the rows. The choice depends on A alone, so not on the batch."""
        sensing, y = problem.sensing, problem.y.detach()
        key = "withheld", basis.shape, basis.volume
        kept, withheld = cached(sensing, y, key, lambda: _rows(sensing, basis, y), fixed=True)
        quiet = replace(problem, y=y, history=False, progress=None, guess=None, eager=True)
        return cls(quiet.rows(kept), quiet.rows(withheld))

    def risk(self, result: Recovery, index: Tensor) -> Tensor:
        """Return the mean squared miss of the withheld rows of these samples, over that of y."""
        (y, peak), part = to_peak(self.kept.y[index]), self.withheld.select(index)
        miss = (part.y - part.sensing.forward(flat_parts(result.signal))) / or_one(peak)
        return ratio(miss.square().mean(1), y.square().mean(1))


def withheld_values(sensing: Sensing) -> int:
    """Return how many real values of y are withheld."""
    lines = sensing.source.blocks if isinstance(sensing.source, AlongAxis) else 1
    copies = lines * (1 + sensing.complex_measurements)
    return copies * round(WITHHELD * (sensing.size[0] // copies))


def _rows(sensing: Sensing, basis: Basis, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rising indices of the rows to keep and to withhold, `(rows,)` or per sample."""
    source = sensing.source
    if isinstance(source, AlongAxis):  # the same rows of every line, so that it stays one matrix
        line = replace(sensing, source=source.matrix.to(like.device))
        numbers = torch.arange(source.measurements, device=like.device)
        numbers = source.split_measurements(numbers)[0]
        kept, withheld = _rows(line, Basis(source.block_shape), like)
        kept, withheld = (numbers[:, rows].flatten().sort().values for rows in (kept, withheld))
        return kept, withheld

    white = random_signs(PROBES, sensing.size[1], like)
    strength = row_responses(sensing, 1 + pink(white, basis))
    count = strength.shape[1]
    # A missing stretch is harder to fill than a missing value. So the rows go first, in whole runs,
    # that would see nothing if the columns that A misses lay elsewhere.
    seen = sensing.adjoint(random_signs(PROBES, sensing.size[0], like)[None]).any(1).any(0)
    height, width = basis.layout[1:]
    shadow = (
        row_responses(sensing, white * seen.roll(int(0.37 * height) * width + int(0.37 * width)))
        == 0
    )
    runs = (~(shadow & shadow.roll(1, 1))).cumsum(1)
    rank = torch.randperm(count + 1, **seeded(0)).to(like.device)[runs] + ~shadow * (count + 1)
    rank = rank.scatter(1, strength.topk(math.ceil(STRONGEST * count)).indices, 2 * (count + 1))
    order, few = rank.argsort(dim=1, stable=True), round(WITHHELD * count)
    order = order if sensing.per_sample else order[0]
    return order[..., few:].sort().values, order[..., :few].sort().values
