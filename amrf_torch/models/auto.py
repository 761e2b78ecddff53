"""`method="auto"`: the choice of estimator, from y and A alone."""

from amrf_torch.models.methods import Settings
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.problem import Problem
from amrf_torch.models.solver import Solver


def solve_auto(problem: Problem, ep: Solver, settings: Settings) -> Outcome:
    """Solve in the basis of `ep`. `settings.solver(name, ep.basis)` gives the other estimators."""
    return ep(problem)
