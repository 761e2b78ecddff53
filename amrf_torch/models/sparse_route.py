"""The part of `method="auto"` that serves signals with few non-zeros."""

from dataclasses import replace

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off
from amrf_torch.bases.base import Basis
from amrf_torch.models.methods import Settings
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.problem import Problem
from amrf_torch.models.routing import calls_for_search, error_shares

# ep understates its error where it fits the noise, so a search that has plainly found the support
# wins whatever ep claims: its doubt is at most this many times its noise, and both together are
# at most this share.
SHARP, EXPLAINED = 10.0, 0.3
# Unless columns are alike, half of its values must also be this many standard deviations from 0.
# Of a power law, which ep serves better, most are barely above the noise.
CLEAR = 10.0


def try_search(problem: Problem, outcome: Outcome, basis: Basis, settings: Settings) -> Outcome:
    """The route for sparse signals: search where `outcome` may be wrong, and keep the better."""
    with autocast_off(problem.y.device):
        called, smeared = calls_for_search(outcome, problem, basis)
    doubtful = called.nonzero()[:, 0]
    if not len(doubtful):
        return outcome
    part, first = problem.select(doubtful), outcome.select(doubtful)
    guess = first.coefficients.detach() * _support(first)
    found = settings.solver("search", basis)(replace(part, guess=guess))
    with autocast_off(problem.y.device):
        wins = _search_wins(found, first, part, smeared[doubtful])
    return outcome.scatter(doubtful, found.where(wins, first))


@torch.no_grad()
def _search_wins(found: Outcome, first: Outcome, problem: Problem, smeared: Tensor) -> Tensor:
    """Tell where the search expects the smaller error, or has plainly found the support."""
    noise, doubt = error_shares(found, problem)
    sizes, on = found.coefficients.abs(), _support(found)
    clear = 2 * (on & (sizes > CLEAR * found.variance.sqrt())).sum(1) >= on.sum(1)
    sharp = (clear | smeared) & (doubt < SHARP * noise) & (noise + doubt <= EXPLAINED)
    return sharp | (noise + doubt < torch.add(*error_shares(first, problem)))


def _support(outcome: Outcome) -> Tensor:
    """Tell which coefficients are on. The two parts of a complex one share their node."""
    return (outcome.support > 0.5).repeat(1, outcome.signal.shape[1] // outcome.support.shape[1])
