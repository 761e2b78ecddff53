"""The fastest system for a given A."""

import torch
from torch import Tensor

from amrf_torch.linear.block_system import BlockSystem
from amrf_torch.linear.cache import cached
from amrf_torch.linear.free_system import FreeSystem
from amrf_torch.linear.sensing import Sensing, check_dense_size
from amrf_torch.linear.system import DenseSystem, System
from amrf_torch.operators.blockwise import Blockwise


def make_system(sensing: Sensing, like: Tensor, *, equalise: bool) -> System:
    """Factor a matrix, or probe an operator, in the precision and on the device of `like`.

    With `equalise`, columns of very unequal norm are scaled to the same.
    """
    if isinstance(sensing.source, Tensor):
        check_dense_size(*sensing.size)
        matrix = sensing.matrix(like)
        if sensing.per_sample or (matrix.requires_grad and torch.is_grad_enabled()):
            return DenseSystem(matrix, equalise=equalise)
        return cached(
            (DenseSystem, equalise),
            matrix,
            lambda: DenseSystem(matrix, equalise=equalise, reuse=False),
        )
    if isinstance(sensing.source, Blockwise):
        return BlockSystem(sensing.source, sensing, like, equalise=equalise)
    return FreeSystem(sensing, like, equalise=equalise)
