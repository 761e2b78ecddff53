"""Cheap signs that spare a candidate. Each tells for which samples it is worth its time."""

import math

import torch
from torch import Tensor

from amrf_torch._tensors import ratio, to_peak
from amrf_torch.bases.base import Basis
from amrf_torch.bases.local_dct import LocalDCTBasis
from amrf_torch.bases.registry import shared_basis
from amrf_torch.estimators.levels.lines import fits, line_sizes
from amrf_torch.estimators.search.pool import capacity
from amrf_torch.linear.sensing import flat_parts
from amrf_torch.solve.contest import SMALL, Contest, Run
from amrf_torch.solve.reliability import UNEXPLAINED, effective_count, variation
from amrf_torch.solve.result import Recovery
from amrf_torch.solve.sparsity import calls_for_search, noise_share

# A constant explains over this share of a photograph's measurements.
MEAN = 0.4
# Coefficients below this share of an estimate's variance cost next to nothing to describe.
RESOLUTION = 0.01
# A basis is tried if it describes the estimate at this share of the cost. An estimate leans to the
# basis that made it, and the local DCT blurs a spike, so the identity gets more room.
CHEAPER, CHEAPER_AS_IT_STANDS = 0.7, 1.5
# A signal oscillates if this share of its variance lies within windows. In a picture it is less.
OSCILLATING = 0.65
# The most products M²N in an exact step. A graph has no transform to fall back on, so gets more.
AFFORDABLE, ON_A_GRAPH = 1e9, 1e10
# In a cluster, the sizes of neighbours correlate by more than this.
CLUSTERED = 0.15


def scattered(contest: Contest, basis: Basis) -> Tensor:
    """A is random, and the signal is no photograph."""
    y = to_peak(contest.problem.y)[0]
    varied = variation(y, contest.problem.sensing) >= (1 - MEAN) * y.square().mean(1)
    return varied & contest.random(basis) if varied.any() else varied


def unproven(contest: Contest, basis: Basis) -> Tensor:
    """No estimate is known to be good."""
    return ~contest.proven


def sparse(contest: Contest, basis: Basis) -> Tensor:
    """The signal may be sparse as it stands. Along one axis the signs are too weak to deny it."""
    if is_chain(basis):
        return ~contest.nobody
    plausible = _plausible(contest, basis)
    return plausible if plausible.all() else plausible | ~contest.reliable()


def waves(contest: Contest, basis: Basis) -> Tensor:
    """The estimate is made of waves rather than of regions."""
    if not (undecided := _undecided(contest)).any():
        return undecided
    if is_chain(basis):
        return undecided & (_cheaper(contest, basis, 1) | ~contest.reliable())
    signal = _signal(contest)
    planes = basis.analyse_flat(signal - signal.mean(1, keepdim=True))
    energies = basis.bands.sum(planes.unflatten(1, (-1, *basis.layout[1:])).square()).sum(1)
    return undecided & (energies[:, 1:].sum(1) > OSCILLATING * energies.sum(1))


def longer(contest: Contest, basis: Basis) -> Tensor:
    """A longer window has won, so a longer one still may."""
    windows = _longer_windows(contest)
    return contest.leads(windows[0].solver.basis) if windows else contest.nobody


def tones(contest: Contest, basis: Basis) -> Tensor:
    """The estimate was made of waves, or cannot tell."""
    lost = _undecided(contest)
    lost = lost & _lost(contest, basis) if lost.any() else lost
    return contest.tried(_longer_windows(contest)) | _open(contest, basis) | lost


def compact(contest: Contest, basis: Basis) -> Tensor:
    """These wavelets describe the estimate briefly. Along one axis a tie is enough."""
    if not (undecided := _undecided(contest)).any():
        return undecided
    brief = _cheaper(contest, basis, 1 if is_chain(basis) else CHEAPER)
    if brief.any() and not is_chain(basis):  # all wavelets suit a smooth picture alike
        name = "db4" if getattr(basis, "name", None) == "haar" else "haar"
        brief &= _cheaper(contest, basis, CHEAPER, shared_basis(name, basis.shape, basis.volume))
    return undecided & (brief | _lost(contest, basis))


def for_ep(contest: Contest, basis: Basis) -> Tensor:
    """With no basis ep always comes first. In a transform it needs a random A."""
    if basis.is_identity or isinstance(basis, LocalDCTBasis):
        return contest.nobody | basis.is_identity
    return contest.random(basis)


def for_splitting(contest: Contest, basis: Basis) -> Tensor:
    """It serves where A is not random, and with no basis only where the exact step is dear."""
    if isinstance(basis, LocalDCTBasis):
        return ~contest.nobody
    if basis.is_identity and (contest.proven.all() or _affords_levels(contest, basis)):
        return contest.nobody
    return ~contest.random(basis) & ~contest.proven


def for_levels(contest: Contest, basis: Basis) -> Tensor:
    """ep is not believed, or has failed, or takes the weak part of a cluster for noise."""
    if not basis.is_identity or not _affords_levels(contest, basis):
        return contest.nobody
    first, random = contest.first(contest.runs_in(basis)), contest.random(basis)
    noisy = (noise_share(first, contest.problem) > SMALL / 2) | (first.prediction_risk > 5 * SMALL)
    if (random & ~noisy).all():
        return contest.nobody
    return (~random | noisy & _is_clustered(first, basis)) & (
        _plausible(contest, basis) | contest.unverified()
    )


def for_search(contest: Contest, basis: Basis) -> Tensor:
    """The first estimate in this basis shows a few non-zeros, or every estimate has failed."""
    if isinstance(basis, LocalDCTBasis) or not (runs := contest.runs_in(basis)):
        return contest.nobody
    problem, leads, first = contest.problem, contest.leads(basis), contest.first(runs)
    few, smeared, doubtful = problem.compiled(calls_for_search, first)(first, problem, basis)
    if basis.is_identity:
        called = few | (smeared | doubtful) & _plausible(contest, basis)
        if not leads.all():
            called |= doubtful & (~contest.reliable() if is_chain(basis) else _poor(contest))
    else:
        near = _open(contest, basis) & (first.prediction_risk < contest.result.prediction_risk)
        called = (leads | near | contest.unverified()) & (few | smeared | doubtful)
        called = (called | _lost(contest, basis)) & contest.tried(runs)
    if not (exact_steps := contest.runs_in(basis, "levels")):
        return called
    # The exact step does not smear, and so shows how many values are in use.
    second, (channels, *grid), rows = contest.first(exact_steps), basis.layout, problem.y.shape[1]
    channels *= 1 + problem.sensing.complex_signal
    most = min(rows / 4, channels * capacity(rows, math.prod(grid), channels) / 2)
    brief = effective_count(to_peak(flat_parts(second.signal))[0]) <= most
    # Where it does far better than ep, the support may be within the search's reach too.
    goal = torch.where(contest.random(basis), first.prediction_risk / 10, SMALL / 2)
    exact = doubtful & (second.prediction_risk < goal)
    spared = contest.tried(exact_steps) & ~(brief | exact | _poor(contest) | contest.unverified())
    return called if rows >= problem.sensing.size[1] else called & ~spared


def _affords_levels(contest: Contest, basis: Basis) -> bool:
    sensing, limit = (
        contest.problem.sensing,
        AFFORDABLE if basis.bands.graph is None else ON_A_GRAPH,
    )
    lines, rows, columns = line_sizes(sensing, basis)
    cost = lines * rows**2 * columns * (1 + 3 * sensing.complex_signal)
    return contest.problem.bounds is None and cost <= limit and fits(sensing, basis)


def _longer_windows(contest: Contest) -> list[Run]:
    local = [run for run in contest.runs if isinstance(run.solver.basis, LocalDCTBasis)]
    return [run for run in local if run.solver.basis is not contest.basis]


def is_chain(basis: Basis) -> bool:
    """Tell whether the nodes lie along one axis."""
    return min(basis.layout[1:]) == 1


def _is_clustered(result: Recovery, basis: Basis) -> Tensor:
    values = to_peak(flat_parts(result.signal))[0].unflatten(1, (-1, *basis.layout[1:]))
    sizes = torch.linalg.vector_norm(values, dim=1)
    sizes = sizes - sizes.mean((1, 2), keepdim=True)
    return (sizes * (basis.neighbours.mean(sizes) - CLUSTERED * sizes)).sum((1, 2)) > 0


def _signal(contest: Contest) -> Tensor:
    return to_peak(flat_parts(contest.result.signal))[0]


def _plausible(contest: Contest, identity: Basis) -> Tensor:
    leads = contest.leads(identity)
    return leads if leads.all() else leads | _cheaper(contest, identity, CHEAPER_AS_IT_STANDS)


def _poor(contest: Contest) -> Tensor:
    y = to_peak(contest.problem.y)[0]
    missed = contest.risk() * y.square().mean(1)
    return missed > UNEXPLAINED * variation(y, contest.problem.sensing)


def _open(contest: Contest, basis: Basis) -> Tensor:
    """Tell where a fair risk shows little: a few tones along one axis look like a rough signal."""
    return ~contest.proven if is_chain(basis) else contest.unverified()


def _undecided(contest: Contest) -> Tensor:
    """Tell where a transform may still do better: not if a fair estimate needs none."""
    plain = [run.solver.basis for run in contest.runs if run.solver.basis.is_identity]
    if not plain:
        return ~contest.nobody
    undecided = ~contest.leads(plain[0])
    return undecided if contest.proven.all() else undecided | ~contest.proven & _poor(contest)


def _cheaper(contest: Contest, basis: Basis, share: float, other: Basis | None = None) -> Tensor:
    """Compare the nats that describe the estimate here and in another basis, or the local DCT."""
    signal = _signal(contest)
    unit = RESOLUTION * signal.var(1, correction=0, keepdim=True)
    cost, usual = (
        ratio(each.analyse_flat(signal).square(), unit).log1p().sum(1)
        for each in (basis, other or contest.basis)
    )
    return cost < share * usual


def _lost(contest: Contest, basis: Basis) -> Tensor:
    """Tell where the estimate is too poor to speak, as under a random matrix it can be."""
    poor = _poor(contest)
    return poor & contest.random(basis) if poor.any() else poor
