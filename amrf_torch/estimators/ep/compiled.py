"""One compiled step, which serves every step of every stage at any batch size."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from amrf_torch._tensors import select
from amrf_torch.estimators.ep.state import EPState
from amrf_torch.estimators.ep.step import Progress, Wrap, take_step, take_steps


class CompiledSteps:
    """`take_steps`, with the step under `torch.compile(**options)`.

    The compiler makes a new graph for each layout of its inputs, so they are brought to one.
    It would also make one for the last sample of a batch, which instead runs beside its copy.
    """

    def __init__(self, **options: Any) -> None:
        self._options, self._step = options, torch.compile(take_step, **options)
        self._has_batches = False

    def __call__(self, state: EPState, steps: int, wrap: Wrap | None) -> Progress:
        batch = len(state.signal)
        if batch == 1 and self._has_batches and wrap is None:
            twice = select(state, torch.zeros_like(state.iterations).repeat(2))
            return _map(lambda tensor: tensor[:1], self(twice, steps, wrap))
        if not state.has_estimate:  # its tensors are expanded, and stand for each other
            state = _map(lambda tensor: tensor.clone(memory_format=torch.contiguous_format), state)
        if batch == 1 or (self._has_batches and wrap is None):
            return take_steps(state, steps, wrap, self._step)

        def mark(tensor: Tensor) -> Tensor:
            if tensor.ndim > 1 and len(tensor) == batch:
                torch._dynamo.maybe_mark_dynamic(tensor, 0)
            return tensor

        self._has_batches = True
        return take_steps(state, steps, wrap, lambda *inputs: self._step(*_map(mark, inputs)))

    def __reduce__(self) -> tuple:
        return partial(CompiledSteps, **self._options), ()


def _map(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Apply a function to the tensors in nested tuples and dataclasses."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, tuple):
        items = [_map(function, item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(
            value, **{f.name: _map(function, getattr(value, f.name)) for f in fields(value)}
        )
    return value
