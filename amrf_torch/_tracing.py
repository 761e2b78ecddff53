"""Whether a tensor's values can be read, and constants that survive tracers and transforms."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses import FakeTensor
from torch.autograd import forward_ad

T = TypeVar("T")

_MODES = torch._C._TorchDispatchModeKey


def has_values(tensor: Tensor) -> bool:
    """Tell whether a tensor can be read: not if it is traced, or carries only a shape.

    Where it cannot, code must take a path that is right for any values.
    """
    return not (is_traced(tensor) or tensor.is_meta or isinstance(tensor, FakeTensor))


def _is_faking() -> bool:
    return torch._C._get_dispatch_mode(_MODES.FAKE) is not None


def is_compiling() -> bool:
    """Tell whether `torch.compile` or `torch.export` is tracing this very code.

    torch's function of this name also holds in other threads, and in what a compiler runs for real.
    """
    return torch.compiler.is_dynamo_compiling() or (torch.compiler.is_compiling() and _is_faking())


def is_traced(tensor: Tensor) -> bool:
    """Tell whether what is done to a tensor is recorded or mapped, to serve other values too."""
    if is_compiling() or torch.jit.is_tracing():
        return True
    return is_mapped(tensor) or torch._C._get_dispatch_mode(_MODES.PROXY) is not None


def is_mapped(tensor: Tensor) -> bool:
    """Tell whether a tensor stands for a whole batch under `torch.func.vmap`."""
    if torch.compiler.is_dynamo_compiling():
        return False
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            return True
        tensor = _functorch.get_unwrapped(tensor)
    return False


def is_plain(*tensors: Tensor) -> bool:
    """Tell whether tensors are mere numbers on the CPU: no gradient, transform or mode follows.

    Only then may another library compute with them.
    """
    if is_traced(tensors[0]) or torch._C._are_functorch_transforms_active():
        return False
    if torch._C._len_torch_dispatch_stack() or forward_ad._current_level >= 0:
        return False
    return all(type(t) is Tensor and t.is_cpu and not t.requires_grad for t in tensors)


def may_hold(condition: Tensor) -> bool:
    """Tell whether a condition holds anywhere, or cannot be read. Only False allows a short cut."""
    return not has_values(condition) or bool(condition.any())


def constant(make: Callable[..., T]) -> Callable[..., T]:
    """Decorate `make(*arguments, dtype, device)`, to be called as `(*arguments, like)` and reused.

    Nobody may write to the result.
    """

    @lru_cache(maxsize=64)
    def kept(*arguments: Any) -> T:
        with torch.inference_mode(False), torch._C._DisableFuncTorch():  # it outlives both
            return make(*arguments)

    def get(*arguments: Any) -> T:
        like = arguments[-1]
        traced = torch.compiler.is_dynamo_compiling() or _is_faking() or type(like) is not Tensor
        # A CUDA graph makes its own, as it would go on reading one that the cache has dropped.
        own = traced or (like.is_cuda and torch.cuda.is_current_stream_capturing())
        return (make if own else kept)(*arguments[:-1], like.dtype, like.device)

    return get


@constant
def number(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`number(value, like)` is a tensor of no axes. A float would be wrapped anew in each use."""
    return torch.full((), value, dtype=dtype, device=device)
