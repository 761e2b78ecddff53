"""`method="auto"`: the choice of estimator for each sample, from y and A alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off, has_values
from amrf_torch.bases.local_dct import LocalDCTBasis
from amrf_torch.models.methods import Settings
from amrf_torch.models.outcome import Outcome, join_outcomes
from amrf_torch.models.problem import Problem
from amrf_torch.models.randomness import looks_random
from amrf_torch.models.solver import Solver
from amrf_torch.models.sparse_route import try_search

Solve = Callable[[Problem], Outcome]


def solve_auto(problem: Problem, ep: Solver, settings: Settings) -> Outcome:
    """Solve in the basis of `ep`.

    1. Splitting takes the local DCT, and any other transform on which A does not look random.
       Expectation propagation takes the rest, and every signal that is sparse as it stands.
    2. The search takes the samples that show signs of a few non-zeros.
    """
    basis = ep.basis
    if isinstance(basis, LocalDCTBasis):
        return settings.solver("splitting", basis)(problem)
    if not has_values(problem.y):
        return ep(problem)
    with reporting_late(problem) as problem:
        if basis.is_identity:
            outcome = ep(problem)
        else:
            with autocast_off(problem.y.device):
                random = looks_random(problem, basis)
            outcome = _either(problem, random, ep, settings.solver("splitting", basis))
        return try_search(problem, outcome, basis, settings)


@contextmanager
def reporting_late(problem: Problem) -> Iterator[Problem]:
    """Hold back the last chunk's progress, so that the count is whole only once all is done."""
    held = list[int]()

    def report(count: int) -> None:
        if problem.progress is not None and held:
            problem.progress(held.pop())
        held.append(count)

    yield replace(problem, progress=report)
    report(0)


def _either(problem: Problem, choice: Tensor, first: Solve, second: Solve) -> Outcome:
    """Give the chosen samples to the first solver and the others to the second."""
    groups = [choice.nonzero()[:, 0], (~choice).nonzero()[:, 0]]
    if not min(map(len, groups)):
        return (first if len(groups[0]) else second)(problem)
    parts = [replace(problem.select(index), progress=problem.progress) for index in groups]
    return join_outcomes([first(parts[0]), second(parts[1])]).select(torch.cat(groups).argsort())
