"""One compiled step, which serves every step of every stage at any batch size."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from amrf_torch.estimators.ep.denoiser import Belief, Denoiser
from amrf_torch.estimators.ep.link import Link, Message
from amrf_torch.estimators.ep.step import take_step


class CompiledStep:
    """`take_step` under `torch.compile(**options)`.

    The compiler makes a new graph for each layout of its inputs, so they are brought to one.
    It would also make one for the last sample of a batch, which instead runs beside its copy.
    """

    def __init__(self, **options: Any) -> None:
        self._options, self._step = options, torch.compile(take_step, **options)
        self._has_batches = False

    def __call__(self, link: Link, denoiser: Denoiser, message: Message, belief: Belief) -> Any:
        batch = len(message.mean)
        self._has_batches |= batch > 1
        doubled = batch == 1 and self._has_batches

        def uniform(tensor: Tensor) -> Tensor:
            if tensor.ndim < 2 or len(tensor) != batch or tensor is link.known:
                return tensor
            # A view of its own has the usual strides, and is not taken for another input.
            tensor = torch.cat([tensor, tensor]) if doubled else tensor
            tensor = tensor.contiguous().view(-1).view(tensor.shape)
            torch._dynamo.maybe_mark_dynamic(tensor, 0)
            return tensor

        result = self._step(*_map(uniform, (link, denoiser, message, belief)))
        return _map(lambda tensor: tensor[:1], result) if doubled else result

    def __reduce__(self) -> tuple:
        return _rebuild, (self._options,)


def _rebuild(options: dict[str, Any]) -> CompiledStep:
    return CompiledStep(**options)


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
