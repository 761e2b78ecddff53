"""A physics that differs from sample to sample, as one physics for each."""

import copy
from collections.abc import Iterator
from typing import Any

import deepinv
import torch
from torch import Tensor, nn

from amrf_torch._tensors import seeded

# The measurements of each physics in a stack, or of the only one.
Parts = list[Tensor]
# The relative error within which two products count as equal. It allows for float32 sums.
TOLERANCE = 1e-4


def as_parts(y: Any) -> Parts:
    """Return a tensor or a `TensorList` as a list."""
    return [y] if isinstance(y, Tensor) else [y[i] for i in range(len(y))]


def adjoint(physics: Any, y: Parts) -> Tensor:
    """Call the physics' own adjoint."""
    stacked = len(y) > 1 or isinstance(physics, deepinv.physics.StackedLinearPhysics)
    return physics.A_adjoint(deepinv.utils.TensorList(y) if stacked else y[0])


def random_like(images: Tensor, count: int) -> Tensor:
    """Return `count` random images, the same in every call."""
    return torch.randn(count, *images.shape[1:], dtype=images.dtype, **seeded(0)).to(images.device)


def split_samples(physics: Any, y: Parts, images: Tensor) -> Iterator[tuple[Any, Parts]]:
    """Yield physics that treat every image of any batch alike, each with its samples of y.

    deepinv does not say which of a physics' tensors hold one entry for each sample. So each guess
    is checked against what the physics does to the whole batch.
    """
    count, probe = len(images), random_like(images, 1)
    with torch.no_grad():
        responses = as_parts(physics.A(torch.cat([probe] * count)))
    others = torch.cat([probe] * (count + 1))  # a batch of another size
    if _gives(physics, others, responses):
        yield physics, y
        return
    for index in range(count):
        own = slice(index, index + 1)
        single = _sliced(physics, own, count)
        if not _gives(single, others, [part[own] for part in responses]):
            single = _Slot(physics, index, count)
        yield single, [part[own] for part in y]


@torch.no_grad()
def _gives(physics: Any, copies: Tensor, responses: Parts) -> bool:
    """Tell whether the physics turns every copy of an image into every one of these responses."""
    try:
        found = as_parts(physics.A(copies))
    except (RuntimeError, AssertionError, ValueError):
        return False
    return all(
        part.shape == (len(copies), *expected.shape[1:])
        and (torch.cat([part, expected]) - part[0]).norm() <= TOLERANCE * part.norm()
        for part, expected in zip(found, responses, strict=True)
    )


def _sliced(value: Any, own: slice, count: int) -> Any:
    """Copy a physics, keeping one sample of each tensor that seems to be a batch of images."""
    if isinstance(value, Tensor):
        return value[own] if value.ndim >= 4 and len(value) == count else value
    if type(value) is list:
        return [_sliced(item, own, count) for item in value]
    if not isinstance(value, nn.Module):
        return value
    single = copy.copy(value)
    for name, item in vars(value).items():
        if name in ("_buffers", "_parameters", "_modules"):
            vars(single)[name] = {key: _sliced(entry, own, count) for key, entry in item.items()}
        else:
            vars(single)[name] = _sliced(item, own, count)
    return single


class _Slot:
    """One sample's physics the slow way: each image goes through at that place of a whole batch."""

    def __init__(self, physics: Any, index: int, count: int) -> None:
        self.physics, self.index, self.count = physics, index, count

    def _each(self, function: Any, parts: Parts) -> Parts:
        results = [
            as_parts(function([torch.stack([part] * self.count) for part in sample]))
            for sample in zip(*parts, strict=True)
        ]
        by_part = zip(*results, strict=True)
        return [torch.stack([batch[self.index] for batch in batches]) for batches in by_part]

    def A(self, images: Tensor) -> Parts:
        return self._each(lambda batch: self.physics.A(batch[0]), [images])

    def A_adjoint(self, y: Any) -> Tensor:
        return self._each(lambda batch: adjoint(self.physics, batch), as_parts(y))[0]
