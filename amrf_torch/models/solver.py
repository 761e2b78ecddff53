"""One estimator in one basis, as a map from a problem to its outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off
from amrf_torch.bases.base import Basis
from amrf_torch.estimators.base import Estimator, State
from amrf_torch.linear.sensing import from_parts, to_parts
from amrf_torch.models.loop import Run, iterate
from amrf_torch.models.names import basis_name, encode
from amrf_torch.models.outcome import Outcome, join_outcomes
from amrf_torch.models.problem import Problem
from amrf_torch.models.uncertainty import assess_fit, unseen_share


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

    def __call__(self, problem: Problem) -> Outcome:
        if problem.bounds is not None and not self.estimator.honours_bounds:
            raise ValueError(
                f"The estimator {self.name!r} cannot keep to bounds. Use AdaptiveMRF with its "
                "default method, or leave out bounds=."
            )
        y, size, centre = problem.y, self._chunk_size(problem), self._centre(problem)
        on_stage = problem.on_stage and partial(problem.on_stage, self.name)
        outcomes, prepared = [], self._prepared(problem)
        for begin in range(0, len(y), size):
            part = problem.select(slice(begin, begin + size))
            with autocast_off(y.device):
                if prepared is None or part.sensing.per_sample:
                    prepared = self.estimator.prepare(part.sensing, self.basis, y)
                state = self._start(part, prepared, centre)
            run = iterate(
                state,
                self.stages,
                self.estimator,
                tolerance=self.tolerance,
                history=problem.history,
                on_stage=on_stage,
            )
            with autocast_off(y.device):
                outcomes.append(self._outcome(run, part, centre))
            if problem.progress is not None:
                problem.progress(len(part.y))
        return join_outcomes(outcomes)

    def _prepared(self, problem: Problem) -> object:
        estimator, basis, work = problem.prepared or (None, None, None)
        return work if estimator is self.estimator and basis is self.basis else None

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

    def _centre(self, problem: Problem) -> Tensor | None:
        centre = self.basis.centre(problem.y)
        return None if centre is None else to_parts(centre, problem.sensing.complex_signal)

    def _start(self, problem: Problem, prepared: object, centre: Tensor | None) -> State:
        """Return the first state, for the signal less the basis's centre."""
        y, bounds = problem.y, problem.bounds
        if centre is not None:
            y = y - problem.sensing.forward(centre[None])
            if bounds is not None:
                low, high = (None if side is None else side - centre for side in bounds)
                bounds = low, high
        state = self.estimator.start(y, prepared, self.basis)
        if bounds is not None:
            state = replace(state, bounds=bounds)
        return state if problem.guess is None else replace(state, guess=problem.guess)

    def _outcome(self, run: Run, problem: Problem, centre: Tensor | None) -> Outcome:
        estimate, basis, is_complex = run.estimate, self.basis, problem.sensing.complex_signal

        def placed(signal: Tensor) -> Tensor:
            signal = signal if centre is None else signal + centre
            # Estimators keep to the bounds, but undoing their scale rounds.
            return signal if problem.bounds is None else signal.clamp(*problem.bounds)  # type: ignore[arg-type]

        signal = placed(estimate.signal)
        centred = signal if centre is None else signal - centre
        images = from_parts(centred, is_complex).unflatten(1, basis.shape)
        coefficients = to_parts(basis.analyse(images).flatten(1), is_complex)
        signal_variance = estimate.signal_variance
        assert signal_variance is not None
        if estimate.unseen is None:
            unseen, error = assess_fit(problem.y, problem.sensing, signal, coefficients)
            signal_variance = signal_variance + (error - signal_variance.mean(1)).relu()[:, None]
        else:
            unseen = unseen_share(estimate.unseen, problem.y)
        return Outcome(
            signal=signal,
            coefficients=coefficients,
            support=estimate.support.repeat(1, basis.size // estimate.support.shape[1]),
            variance=estimate.variance,
            signal_variance=signal_variance,
            noise_variance=estimate.noise_variance,
            iterations=estimate.iterations,
            converged=run.converged,
            diverged=run.diverged,
            unseen=torch.where(run.diverged, torch.inf, unseen),
            names=encode((self.name, basis_name(basis)), signal),
            history=tuple(replace(stage, signal=placed(stage.signal)) for stage in run.history),
        )
