"""Reuse of work that depends only on A."""

import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from amrf_torch._tensors import has_values

T = TypeVar("T")

# Room for the largest dense problem in float32: the matrix, its rotation and the rotated rows.
MAX_BYTES = 800 * 2**20
# A miss compares its key with every other, so only the few that alternate in training are kept.
MAX_ENTRIES = 12


@dataclass(frozen=True, eq=False)
class _Entry:
    kind: Hashable
    key: Tensor
    result: Any
    size: int

    def matches(self, kind: Hashable, key: Tensor) -> bool:
        alike = self.kind == kind and self.key.dtype == key.dtype and self.key.device == key.device
        return alike and torch.equal(self.key, key)


_entries: list[_Entry] = []  # the last used comes first
_lock = threading.Lock()


def cached(kind: Hashable, key: Tensor, compute: Callable[[], T]) -> T:
    """Return `compute()`, or its result from an earlier call with the same kind and an equal key.

    Keys are compared by value, so changing a matrix in place never brings back a stale result.
    The result carries no gradient, and serves autograd even if it was made in inference mode.
    """
    if not has_values(key):
        with torch.no_grad():
            return compute()
    with _lock:
        known = list(_entries)
    entry = next((entry for entry in known if entry.matches(kind, key)), None)
    if entry is None:
        with torch.inference_mode(False), torch.no_grad():
            result, key = compute(), key.detach().clone()
        if torch._C._are_functorch_transforms_active():  # its tensors belong to the transform
            return result
        storages = {t.untyped_storage().data_ptr(): t for t in _tensors((key, result))}
        size = sum(tensor.untyped_storage().nbytes() for tensor in storages.values())
        entry = _Entry(kind, key, result, size)
    _remember(entry)
    return entry.result


def _remember(entry: _Entry) -> None:
    if entry.size > MAX_BYTES:
        return
    with _lock:
        _entries[:] = [entry, *(other for other in _entries if other is not entry)][:MAX_ENTRIES]
        while sum(other.size for other in _entries) > MAX_BYTES:
            _entries.pop()


def _tensors(value: Any) -> Iterator[Tensor]:
    """Yield the dense tensors in nested tuples, lists and objects. Modules are the caller's."""
    if isinstance(value, Tensor):
        if value.layout == torch.strided:
            yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _tensors(item)
    elif hasattr(value, "__dict__") and not callable(value):
        yield from _tensors(list(vars(value).values()))


def clear() -> None:
    """Free the factorisations that are kept for reuse, on every device."""
    with _lock:
        _entries.clear()
