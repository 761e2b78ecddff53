"""Reuse of work that depends only on A."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from amrf_torch._tensors import has_values

T = TypeVar("T")

# Enough for the few matrices that alternate in training.
_entries: deque[tuple[Callable[..., Any], Tensor, Any]] = deque(maxlen=4)
_lock = threading.Lock()


@torch.compiler.disable
def cached(kind: Callable[..., Any], key: Tensor, compute: Callable[[], T]) -> T:
    """Return `compute()`, or its result from an earlier call with the same kind and an equal key.

    Keys are compared by value, so changing a matrix in place never brings back a stale result.
    The result carries no gradient, and serves autograd even if it was made in inference mode.
    """
    if has_values(key):
        with _lock:
            entries = list(_entries)
        for known_kind, known, result in entries:
            alike = known_kind is kind and known.dtype == key.dtype and known.device == key.device
            if alike and torch.equal(known, key):
                return result
    with torch.inference_mode(False), torch.no_grad():
        result = compute()
    if has_values(key):
        with _lock:
            _entries.appendleft((kind, key.detach().clone(), result))
    return result


def clear() -> None:
    """Forget every result."""
    with _lock:
        _entries.clear()
