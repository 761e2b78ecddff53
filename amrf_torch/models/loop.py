"""The loop of Algorithm 2 over one chunk of samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off, has_values, per_sample, select
from amrf_torch.estimators.base import Estimator, State
from amrf_torch.models.recovery import Snapshot
from amrf_torch.mrf.graph import full_graph

# A sample has diverged when its misfit is this many times its first, which judges x = 0.
DIVERGENCE = 100.0


@dataclass(frozen=True)
class Estimate:
    """The part of a state that is reported, in the user's units. Signals are flat.

    Attributes:
        unseen: the root of the estimator's `unseen_error`, if it gives one.
        signal_variance: its `signal_error`. Both are filled in by `assessed`.
    """

    signal: Tensor
    support: Tensor
    variance: Tensor
    noise_variance: Tensor
    iterations: Tensor
    unseen: Tensor | None = None
    signal_variance: Tensor | None = None

    @classmethod
    def of(cls, state: State) -> "Estimate":
        """Undo the estimator's scaling."""
        scale = state.scale[:, None]
        return cls(
            state.signal * scale,
            state.support[:, 0].flatten(1),
            state.variance[:, 0].flatten(1) * scale * scale,
            state.noise * state.noise_unit * state.noise_unit,
            state.iterations,
        )

    def where(self, keep: Tensor, other: "Estimate") -> "Estimate":
        """Take the samples in `keep` from this estimate and the rest from the other."""
        return _merge(lambda a, b: torch.where(per_sample(keep, a), a, b), self, other)

    def assessed(self, state: State, estimator: Estimator, sound: Tensor) -> "Estimate":
        """Add the estimator's assessment of its state, which holds only where that is sound."""
        with autocast_off(state.signal.device):
            unseen, error = estimator.unseen_error(state), estimator.signal_error(state)
        if unseen is not None:
            unseen = (unseen.sqrt() * state.noise_unit).detach()
        scale = state.scale[:, None]
        error = torch.where(sound[:, None], error * scale * scale, self.variance.mean(1, True))
        return replace(self, unseen=unseen, signal_variance=error)


def _merge(function: Callable[..., Tensor], *estimates: Estimate) -> Estimate:
    columns = [[getattr(e, field.name) for e in estimates] for field in fields(estimates[0])]
    return Estimate(*[None if c[0] is None else function(*c) for c in columns])  # type: ignore[arg-type]


def _snapshot(state: State) -> Snapshot:
    """Return a snapshot with a flat signal, and with the MRF on a grid of two axes."""
    nodes, mrf = state.support[:, :1], state.potentials
    graph = full_graph(nodes, depth=state.basis.bands.depth) if mrf.graph is None else mrf.graph
    graph = graph.expand(len(nodes), 1, *graph.shape[-3:]) > 0.5
    return Snapshot(
        state.signal * state.scale[:, None],
        mrf.field.expand_as(nodes)[:, 0, 0],
        (mrf.coupling * graph)[:, 0],
        graph[:, 0],
        state.iterations,
    )


@dataclass(frozen=True)
class Run:
    """How the loop ended for each sample."""

    estimate: Estimate
    converged: Tensor
    diverged: Tensor
    history: list[Snapshot]


def iterate(
    state: State,
    stages: Sequence[Callable[[State], State]],
    estimator: Estimator,
    *,
    tolerance: float | None,
    history: bool,
    on_stage: Callable[[int, int], object] | None = None,
) -> Run:
    """Run the stages, dropping each sample from the batch once it settles or diverges.

    The host reads the device once in each stage, to learn how many samples go on.
    With `tolerance` None every sample runs every stage and nothing is read.
    """
    active = torch.arange(len(state.signal), device=state.signal.device)
    best, lowest, limit = Estimate.of(state), state.misfit, DIVERGENCE * state.misfit
    finished: list[tuple[Tensor, Estimate, Tensor, Tensor]] = []
    snapshots: list[Snapshot] = []
    for number, stage in enumerate(stages, 1):
        before, state = state, stage(state)
        current = Estimate.of(state)
        with torch.no_grad():
            total = state.signal.sum(1) + state.variance[:, 0].flatten(1).sum(1) + state.noise
            sound = (total.abs() < torch.inf) & (state.misfit <= limit)
            improved = sound & (state.misfit <= lowest)
            lowest = torch.where(improved, state.misfit, lowest)
            settled = (
                sound if tolerance is None else sound & estimator.settled(before, state, tolerance)
            )
        del before  # or its tensors would stay through the next stage
        best = current.where(improved, best)
        if history:
            latest = _snapshot(state)
            if finished:
                pairs = zip(vars(snapshots[-1]).values(), vars(latest).values(), strict=True)
                latest = Snapshot(*(whole.index_copy(0, active, part) for whole, part in pairs))
            snapshots.append(latest)
        if on_stage is not None:
            on_stage(number, len(stages))
        if number == len(stages):
            result = current.where(sound, best).assessed(state, estimator, sound)
            finished.append((active, result, settled, ~sound))
        elif tolerance and has_values(state.signal):
            done = settled | ~sound
            count = int(done.sum())
            if count:
                order = done.to(torch.uint8).argsort(descending=True, stable=True)
                out, on = order[:count], order[count:]
                result = current.where(sound, best).assessed(state, estimator, sound)
                finished.append((active[out], select(result, out), settled[out], ~sound[out]))
                if count == len(done):
                    break
                state, best = select(state, on), select(best, on)
                active, lowest, limit = active[on], lowest[on], limit[on]
    if len(finished) == 1:
        return Run(*finished[0][1:], snapshots)
    indices, estimates, converged, diverged = zip(*finished, strict=True)
    order = torch.cat(indices).argsort()
    estimate = _merge(lambda *parts: torch.cat(parts)[order], *estimates)
    return Run(estimate, torch.cat(converged)[order], torch.cat(diverged)[order], snapshots)
