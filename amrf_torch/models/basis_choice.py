"""`basis="auto"`: the choice of basis for each sample.

The first estimate is made in the local DCT, which serves most signals. Another basis is tried
where that estimate speaks for it, and wins if it predicts unseen measurements plainly better.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off, has_values
from amrf_torch.bases.base import Basis
from amrf_torch.bases.local_dct import LocalDCTBasis
from amrf_torch.bases.registry import make_basis
from amrf_torch.estimators.search.dictionary import analyse
from amrf_torch.models.auto import reporting_late
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.problem import Problem
from amrf_torch.models.randomness import looks_random
from amrf_torch.models.uncertainty import ratio, survey, to_peak
from amrf_torch.models.verdict import judge

SolveIn = Callable[[Problem, Basis], Outcome]

# Cross-validation is uncertain, so a basis must bring its figure down to the first share.
# Under a random matrix the DCT and wavelets get `ep`, whose figure then leans low: the second.
NARROW, WIDE = 0.8, 0.45
# An estimate is poor if it misses this share of the contrast of unseen measurements.
POOR = 0.3
# Coefficients below this share of an estimate's variance cost next to nothing to describe.
RESOLUTION = 0.01
# A basis is tried if it describes the estimate at this share of the cost. An estimate leans to the
# basis that made it, and the local DCT blurs a spike, so the identity gets more room.
CHEAPER, CHEAPER_AS_IT_STANDS = 0.7, 1.3
# A signal oscillates if this share of its variance lies within windows. In a picture it is less.
OSCILLATING = 0.65


@lru_cache(maxsize=8)
def _make(name: str, shape: tuple[int, ...], volume: bool) -> Basis:
    with torch.inference_mode(False), torch.device("cpu"):  # it may serve autograd later
        return make_basis(name, shape, volume=volume)


def _like(first: Basis, name: str) -> Basis:
    """Return a named basis for the same signals. A large one is costly, so ask only at need."""
    return _make(name, first.shape, first.volume)


def solve_in_best(problem: Problem, first: LocalDCTBasis, solve_in: SolveIn) -> Outcome:
    """Return each sample's outcome in the basis that suits it."""
    if not has_values(problem.y):
        return solve_in(problem, first)
    with reporting_late(problem) as problem:
        contest = _Contest(problem, solve_in, first)
        signs = _Signs(contest.outcome, problem, first)
        sparse = signs.cheaper("identity", CHEAPER_AS_IT_STANDS)
        won = contest.enter("identity", sparse | signs.lost("identity"), NARROW)
        undecided = ~(sparse & won & contest.reliable)

        # A signal of one axis is cheap to solve, and its signs are weak: it tries every basis.
        chain = min(first.layout[1:]) == 1
        longer, longest = (f"local-dct{k * first.window}" for k in (2, 4))
        waves = undecided & (signs.oscillating(longer) | chain)
        # Cross-validation cannot see how a wide gap is bridged, which in an image of waves a
        # longer window does better. There it wins a tie.
        won = contest.enter(longer, waves, NARROW if chain else 1 / NARROW)
        contest.enter(longest, won, NARROW)
        contest.enter("dct", waves | undecided & signs.lost("dct"))
        for name in "db4", "haar":
            likely = signs.cheaper(name, CHEAPER) | signs.lost(name) | chain
            contest.enter(name, undecided & likely)
        return contest.outcome


class _Contest:
    """The best outcome so far for each sample."""

    def __init__(self, problem: Problem, solve_in: SolveIn, first: Basis) -> None:
        self.problem, self.solve_in, self.first = problem, solve_in, first
        self.outcome = solve_in(problem, first)
        self.reliable = self._judge(self.outcome, problem)

    def enter(self, name: str, chosen: Tensor, margin: float = WIDE) -> Tensor:
        """Try a basis on the chosen samples, and tell for which of all it won."""
        index = chosen.nonzero()[:, 0]
        if not len(index):
            return chosen
        part, held = self.problem.select(index), self.outcome.select(index)
        found = self.solve_in(part, _like(self.first, name))
        reliable, known = self._judge(found, part), self.reliable[index]
        wins = (found.unseen < margin * held.unseen) & (reliable | ~known)
        self.outcome = self.outcome.scatter(index, found.where(wins, held))
        self.reliable = self.reliable.index_copy(0, index, torch.where(wins, reliable, known))
        return chosen.index_copy(0, index, wins)

    def _judge(self, outcome: Outcome, problem: Problem) -> Tensor:
        with autocast_off(problem.y.device):
            return judge(outcome, problem, self.first)


@dataclass(frozen=True)
class _Signs:
    """What the first estimate says of other bases."""

    outcome: Outcome
    problem: Problem
    first: LocalDCTBasis

    @cached_property
    def _signal(self) -> Tensor:
        return to_peak(self.outcome.signal.detach())[0]

    def _cost(self, basis: Basis) -> Tensor:
        """Return about twice the nats that describe the estimate in a basis."""
        unit = RESOLUTION * self._signal.var(1, correction=0, keepdim=True)
        return ratio(analyse(basis, self._signal).square(), unit).log1p().sum(1)

    def cheaper(self, name: str, share: float) -> Tensor:
        """Tell where a basis describes the estimate at less than this share of the cost."""
        return self._cost(_like(self.first, name)) < share * self._cost(self.first)

    def oscillating(self, name: str) -> Tensor:
        """Tell where the estimate is made of waves rather than of regions."""
        blocks = _like(self.first, name)
        centred = self._signal - self._signal.mean(1, keepdim=True)
        planes = analyse(blocks, centred).unflatten(1, (-1, *blocks.layout[1:]))
        energies = blocks.bands.sum(planes.square()).sum(1)
        return energies[:, 1:].sum(1) > OSCILLATING * energies.sum(1)

    @cached_property
    def _poor(self) -> Tensor:
        y = to_peak(self.problem.y.detach())[0]
        missed = self.outcome.unseen * y.square().mean(1)
        return missed > POOR * survey(y, self.problem.sensing)[0]

    def lost(self, name: str) -> Tensor:
        """Tell where the estimate is too poor to speak, as under a random matrix it can be."""
        if not self._poor.any():
            return self._poor
        return self._poor & looks_random(self.problem, _like(self.first, name))
