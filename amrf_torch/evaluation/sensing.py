"""The measurements that every method in a cell shares."""

import math

import torch
from torch import Tensor

from amrf_torch._tensors import as_tensor, check_finite, seeded
from amrf_torch.data import measure, read_array
from amrf_torch.evaluation.config import Config
from amrf_torch.evaluation.datasets import Dataset
from amrf_torch.operators import LinearOperator, ScrambledHadamard

# Beyond a 64 × 64 image, factorising a dense matrix takes longer than the recovery.
MAX_DENSE_SIZE = 64 * 64


def choose_matrix(dataset: Dataset, config: Config) -> str | Tensor:
    """Return "bernoulli", "hadamard" or the user's own matrix."""
    size = math.prod(dataset.shape)
    if config.matrix == "auto":
        return "bernoulli" if size <= MAX_DENSE_SIZE else "hadamard"
    if config.matrix in ("bernoulli", "hadamard"):
        return config.matrix
    matrix = as_tensor(read_array(config.matrix), config.matrix)
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise ValueError(
            f"{config.matrix} has shape {tuple(matrix.shape)}, expected (M, {size}) for "
            f"{dataset.label} of shape {dataset.shape}. Choose --data and --size to fit it."
        )
    check_finite(matrix, config.matrix)
    return matrix


def simulate(
    images: Tensor, matrix: str | Tensor, *, rate: float, snr_db: float, seed: int
) -> tuple[Tensor, Tensor | LinearOperator]:
    """Return y and A."""
    if isinstance(matrix, Tensor):
        return measure(images, snr_db=snr_db, seed=seed, matrix=matrix)
    if matrix == "bernoulli":
        return measure(images, rate=rate, snr_db=snr_db, seed=seed)
    operator = ScrambledHadamard(images.shape[1:], round(rate * images[0].numel()), seed)
    clean = operator(images)
    noise = torch.randn(clean.shape, **seeded(seed)).to(clean)
    deviation = clean.square().mean(1, keepdim=True).sqrt() * 10 ** (-snr_db / 20)
    return clean + deviation * noise, operator
