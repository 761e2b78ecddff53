"""A function that is compiled once, for every batch size."""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor


class Compiled:
    """`torch.compile(function, **options)`, in a form that can be copied and pickled."""

    def __init__(self, function: Callable, **options: Any) -> None:
        self._function, self._options = function, options
        self._compiled = torch.compile(function, **options)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._compiled(*arguments, **keywords)

    def __reduce__(self) -> tuple:
        return partial(Compiled, self._function, **self._options), ()


def uniform(inputs: Any, batch: int) -> Any:
    """Bring the tensors that lead with the batch to one layout, and leave its size open.

    The compiler would make a new graph for other strides, for a view, and for two inputs that are
    one tensor.
    """

    def copy(tensor: Tensor) -> Tensor:
        if tensor.ndim < 2 or tensor.shape[0] != batch:
            return tensor
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        torch._dynamo.maybe_mark_dynamic(tensor, 0)
        return tensor

    return map_tensors(copy, inputs)


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Apply a function to the tensors in nested tuples and dataclasses."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, tuple):
        items = [map_tensors(function, item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(
            **{key: map_tensors(function, part) for key, part in vars(value).items()}
        )
    return value
