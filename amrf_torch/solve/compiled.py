"""`advance` as one compiled graph, which serves every stage and every batch size above 1.

The compiler makes a new graph for other strides, for two inputs that are one tensor, for another
value of a flag, and for a batch of 1. This file keeps all of those from it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from amrf_torch._compat import has_hooks, mark_dynamic
from amrf_torch._tensors import map_tensors, select
from amrf_torch._tracing import has_values
from amrf_torch.estimators.base import Estimator, State
from amrf_torch.solve.advance import Checks, advance


def whole_stage(
    stage: Callable[[State], State],
    estimator: Estimator,
    tolerance: float | None,
    state: State,
    checks: Checks,
    has_estimate: Any,
) -> tuple[State, Checks]:
    """`advance`, with the flag as a tensor, and with results that are laid out as its inputs."""

    def own(new: Tensor, old: Tensor | None) -> Tensor:
        return new if new is old else _copy(new)

    before = replace(state, has_estimate=has_estimate)
    after, checked = advance(stage, estimator, tolerance, before, checks)
    return _marked(map_tensors(own, after, before), after), map_tensors(own, checked, checks)


def is_compiled(stages: Sequence[Any], estimator: Estimator, state: State) -> bool:
    """Tell whether a solve takes the compiled path. A graph would not notice a new hook."""
    wanted = all(getattr(stage, "compiler", None) for stage in stages)
    if not (wanted and has_values(state.signal) and estimator.compiles(state)):
        return False
    return not any(has_hooks(module) for stage in set(stages) for module in stage.modules())


class CompiledAdvance:
    """Takes the place of `advance` for one chunk of samples."""

    def __init__(self) -> None:
        self._batch, self._traced = 0, set[tuple]()

    def __call__(
        self,
        stage: Any,
        estimator: Estimator,
        tolerance: float | None,
        state: State,
        checks: Checks,
    ) -> tuple[State, Checks]:
        batch = state.signal.shape[0]
        if not self._batch:
            self._batch = batch
            state, checks = _marked(map_tensors(_copy, state), state), map_tensors(_copy, checks)
        if batch == 1 < self._batch:  # the last sample runs beside its copy
            twice = state.iterations.new_zeros(2)
            state, checks = self(
                stage, estimator, tolerance, select(state, twice), select(checks, twice)
            )
            return select(state, twice[:1]), select(checks, twice[:1])
        form = stage, state.has_estimate
        if batch > 1 and (form not in self._traced or state.signal.requires_grad):
            self._traced.add(form)
            map_tensors(_leave_batch_open, state)
            map_tensors(_leave_batch_open, checks)
        flag: Tensor | bool = state.has_estimate
        if stage.keeps_form:
            flag = state.noise.new_full((), state.has_estimate, dtype=torch.bool)
        run = stage.compiler(whole_stage, state.signal.device)
        return run(stage, estimator, tolerance, state, checks, flag)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _leave_batch_open(tensor: Tensor) -> Tensor:
    mark_dynamic(tensor, 0)
    return tensor


def _marked(copy: State, state: State) -> State:
    """Let the copy of a state show that nobody has replaced its signal, if that is so."""
    untouched = state.written is None or state.written is state.signal
    return replace(copy, written=copy.signal) if untouched else copy
