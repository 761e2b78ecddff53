"""Whether a tensor's values can be read, and constants that survive tracers and transforms."""

import operator
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from amrf_torch import _compat

T = TypeVar("T")

MOST_CONSTANTS = 64


def has_values(tensor: Tensor) -> bool:
    """Tell whether a tensor can be read: not if it is traced, or carries only a shape.

    Where it cannot, code must take a path that is right for any values.
    """
    return not (is_traced(tensor) or tensor.is_meta or isinstance(tensor, _compat.FakeTensor))


def is_compiling() -> bool:
    """Tell whether `torch.compile` or `torch.export` is tracing this very code.

    torch's function of this name also holds in other threads, and in what a compiler runs for real.
    """
    return torch.compiler.is_dynamo_compiling() or (
        torch.compiler.is_compiling() and _compat.is_faking()
    )


def is_traced(tensor: Tensor) -> bool:
    """Tell whether what is done to a tensor is recorded or mapped, to serve other values too."""
    if is_compiling() or torch.jit.is_tracing():
        return True
    return is_mapped(tensor) or _compat.is_recording()


def is_mapped(tensor: Tensor) -> bool:
    """Tell whether a tensor stands for a whole batch under `torch.func.vmap`."""
    if torch.compiler.is_dynamo_compiling():
        return False
    while _compat.is_wrapped(tensor):
        if _compat.is_batched(tensor):
            return True
        tensor = _compat.unwrap(tensor)
    return False


def is_transformed() -> bool:
    """Tell whether `torch.func` or forward-mode differentiation may follow any tensor."""
    return _compat.transforms_active() or _compat.forward_mode_active()


def is_plain(*tensors: Tensor) -> bool:
    """Tell whether tensors are mere numbers on the CPU: no gradient, transform or mode follows.

    Only then may another library compute with them.
    """
    if is_traced(tensors[0]) or is_transformed() or _compat.dispatch_modes():
        return False
    return all(type(t) is Tensor and t.is_cpu and not t.requires_grad for t in tensors)


def may_hold(condition: Tensor) -> bool:
    """Tell whether a condition holds anywhere, or cannot be read. Only False allows a short cut."""
    return not has_values(condition) or bool(condition.any())


def constant(make: Callable[..., T]) -> Callable[..., T]:
    """Decorate `make(*sizes, dtype, device)`, to be called as `(*sizes, like)` and reused.

    Nobody may write to the result. A compiled graph takes it as an input, once an eager call has
    made it, and else makes it again at every use.
    """
    kept: dict[str, T] = {}

    def get(*arguments: Any) -> T:
        like = arguments[-1]
        arguments = *map(operator.index, arguments[:-1]), like.dtype, like.device  # no symbols
        key = str(arguments)
        if torch.compiler.is_dynamo_compiling():
            return kept[key] if key in kept else make(*arguments)
        # A CUDA graph makes its own, as it would go on reading one that has been dropped.
        if _compat.is_faking() or isinstance(like, _compat.FakeTensor) or is_captured(like):
            return make(*arguments)
        if (value := kept.get(key)) is None:
            if len(kept) >= MOST_CONSTANTS:
                kept.clear()
            with torch.inference_mode(False), _compat.without_transforms():  # it outlives both
                value = kept[key] = make(*arguments)
        return value

    return get


def host_table(make: Callable[..., T]) -> Callable[..., T]:
    """Decorate a function that makes tables on the CPU, so that `cast` meets the same ones again.

    Nobody may write to the result.
    """

    @lru_cache(maxsize=16)
    def kept(*arguments: Any) -> T:
        with torch.inference_mode(False), _compat.without_transforms(), torch.device("cpu"):
            return make(*arguments)

    def get(*arguments: Any) -> T:
        return (make if _is_symbolic() else kept)(*arguments)

    return get


def is_captured(tensor: Tensor) -> bool:
    """Tell whether a CUDA graph is recording what is done to a tensor."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def _is_symbolic() -> bool:
    return torch.compiler.is_dynamo_compiling() or _compat.is_faking()
