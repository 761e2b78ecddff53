"""One compiled step, which serves every step of every stage at any batch size."""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from amrf_torch._tensors import select
from amrf_torch.estimators.ep.denoiser import Belief, Denoiser
from amrf_torch.estimators.ep.link import Link, Message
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
        self._has_batches |= batch > 1
        halves: list[Any] = [None, None]

        def uniform(tensor: Tensor) -> Tensor:
            if tensor.ndim < 2 or tensor.shape[0] != batch:
                return tensor
            # A view of its own has the usual strides, and is not taken for another input.
            tensor = tensor.contiguous().view(-1).view(tensor.shape)
            torch._dynamo.maybe_mark_dynamic(tensor, 0)
            return tensor

        def step(link: Link, denoiser: Denoiser, message: Message, belief: Belief) -> Any:
            if link is not halves[0]:  # plain steps share theirs
                halves[:] = link, _map(uniform, (link, denoiser))
            return self._step(*halves[1], *_map(uniform, (message, belief)))

        return take_steps(state, steps, wrap, step)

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
        return type(value)(**{name: _map(function, item) for name, item in vars(value).items()})
    return value
