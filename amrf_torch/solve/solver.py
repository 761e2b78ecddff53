"""One estimator in one basis, as a map from a problem to its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off, or_one, ratio, to_peak
from amrf_torch.bases.base import Basis
from amrf_torch.estimators.base import Estimator, State
from amrf_torch.linear.sensing import from_parts, to_parts
from amrf_torch.solve.loop import iterate
from amrf_torch.solve.problem import Problem
from amrf_torch.solve.reliability import assess_fit
from amrf_torch.solve.result import Recovery, Snapshot, concatenate, encode


@dataclass(frozen=True)
class Solver:
    """Runs stages on a problem, chunk by chunk.

    Attributes:
        name: of the estimator, as `Recovery.estimator` gives it.
        estimator: prepares A, makes the first state and assesses the last.
        stages: in the order in which they run.
        tolerance: a sample stops when a stage changes it by less. None runs every stage.
    """

    name: str
    basis: Basis
    estimator: Estimator
    stages: Sequence[Callable[[State], State]]
    tolerance: float | None

    @property
    def names(self) -> tuple[str, str]:
        """Those of the estimator and of the basis."""
        kind = type(self.basis).__name__.removesuffix("Basis").lower()
        return self.name, getattr(self.basis, "name", None) or kind or "identity"

    def __call__(self, problem: Problem) -> Recovery:
        if problem.bounds is not None and not self.estimator.honours_bounds:
            raise ValueError(
                f"The estimator {self.name!r} cannot keep to bounds. Use AdaptiveMRF with its "
                "default method, or leave out bounds=."
            )
        y, size, centre = problem.y, self._chunk_size(problem), self.basis.centre(problem.y)
        centre = None if centre is None else to_parts(centre, problem.sensing.complex_signal)
        on_stage = problem.on_stage and partial(problem.on_stage, self.name)
        estimator, basis, prepared = problem.prepared or (None, None, None)
        prepared, results = (
            prepared if (estimator, basis) == (self.estimator, self.basis) else None,
            [],
        )
        for begin in range(0, len(y), size):
            part = problem.select(slice(begin, begin + size))
            with autocast_off(y.device):
                if prepared is None or problem.sensing.per_sample:
                    prepared = self.estimator.prepare(part.sensing, self.basis, y)
                state = self._start(part, prepared, centre)
            unit = state.noise_unit
            found, diverged = iterate(
                state,
                self.stages,
                self.estimator,
                tolerance=self.tolerance,
                history=problem.history,
                eager=problem.eager,
                on_stage=on_stage,
            )
            with autocast_off(y.device):
                results.append(self._finish(found, diverged, unit, part, centre))
            if problem.progress is not None:
                problem.progress(len(part.y))
        return concatenate(results)

    def _chunk_size(self, problem: Problem) -> int:
        """Return the samples in a chunk, such that all chunks are about equal."""
        (rows, columns), count = problem.sensing.size, len(problem.y)
        if problem.chunk is None:
            return count
        cost = self.estimator.sample_cost(rows, columns, self.basis)
        if problem.sensing.per_sample:
            cost = max(cost, rows * columns // 16)  # a matrix is read, not rewritten, in a step
        chunks = -(-count // max(1, problem.chunk // cost))
        return -(-count // chunks)

    def _start(self, problem: Problem, prepared: object, centre: Tensor | None) -> State:
        """Return the first state, for the signal less the basis's centre."""
        y, bounds, guess = problem.y, problem.bounds, problem.guess
        if centre is not None:
            guess = guess and replace(guess, signal=guess.signal - centre)
            y = y - problem.sensing.forward(centre[None])
            if bounds is not None:
                low, high = (None if side is None else side - centre for side in bounds)
                bounds = low, high
        state = self.estimator.start(y, prepared, self.basis)
        if problem.scales is not None:
            state = self.estimator.adopt_scales(state, problem.scales)
        if (deviations := problem.noise.deviations) is not None:
            unit, parts = or_one(state.noise_unit), 1 + problem.sensing.complex_measurements
            state = replace(state, known_noise=(deviations[:, 0] / unit) ** 2 / parts)
        if bounds is not None:
            state = replace(state, bounds=bounds)
        return state if guess is None else self.estimator.resume(state, guess)

    def _finish(
        self,
        found: Recovery,
        diverged: Tensor,
        unit: Tensor,
        problem: Problem,
        centre: Tensor | None,
    ) -> Recovery:
        """Complete what the loop found, and give it the signal's shape and complex type."""
        basis, sensing, parts = self.basis, problem.sensing, 1 + problem.sensing.complex_signal

        def placed(signal: Tensor) -> Tensor:
            signal = signal if centre is None else signal + centre
            # Estimators keep to the bounds, but undoing their scale rounds.
            return signal if problem.bounds is None else signal.clamp(*problem.bounds)  # type: ignore[arg-type]

        def shaped(values: Tensor) -> Tensor:
            return from_parts(values, sensing.complex_signal).unflatten(1, basis.shape)

        def summed(variances: Tensor) -> Tensor:
            return variances.unflatten(1, (parts, *basis.shape)).sum(1)

        def laid_out(stage: Snapshot) -> Snapshot:
            field, coupling, graph = (
                nodes.unflatten(-2, (basis.depth, -1)) if basis.volume else nodes.squeeze(-2)
                for nodes in (stage.field, stage.coupling, stage.graph)
            )
            return Snapshot(shaped(placed(stage.signal)), field, coupling, graph, stage.iterations)

        signal, error = placed(found.signal), found.signal_variance
        coefficients = basis.analyse_flat(signal if centre is None else signal - centre)
        if found.prediction_risk is None:
            risk, least = assess_fit(problem.y, sensing, signal, coefficients)
            error = error + (least - error.mean(1)).relu()[:, None]
        else:
            y, peak = to_peak(problem.y)
            risk = ratio(found.prediction_risk * ratio(unit, peak[:, 0]) ** 2, y.square().mean(1))
        support = found.support.repeat(1, basis.size // found.support.shape[1])
        return replace(
            found,
            signal=shaped(signal),
            coefficients=shaped(coefficients),
            support=support.unflatten(1, basis.shape),
            variance=summed(found.variance),
            signal_variance=summed(error),
            noise_variance=found.noise_variance * (1 + sensing.complex_measurements),
            prediction_risk=torch.where(diverged, torch.inf, risk.detach()),
            names=encode(self.names, signal),
            history=found.history and tuple(map(laid_out, found.history)),
        )
