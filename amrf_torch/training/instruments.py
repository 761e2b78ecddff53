"""Simulated instruments, each drawn at random. A rate is about M/N, where that can vary."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from amrf_torch.operators import (
    Convolution,
    LinearOperator,
    Radon,
    Sampling,
    SequencyHadamard,
    SubsampledFourier,
)

Shape = tuple[int, ...]
# The side of a blur's kernel.
KERNEL = 13


def _best(scores: np.ndarray, rate: float) -> Tensor:
    """Return a mask of the highest scores."""
    rank = np.argsort(-scores, axis=None).argsort().reshape(scores.shape)
    return torch.from_numpy(rank < max(1, round(rate * scores.size)))


def _frequencies(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    return np.fft.fftfreq(shape[-2])[:, None], np.fft.fftfreq(shape[-1])[None]


def _pixels(shape: Shape, rate: float, rng: Generator) -> LinearOperator:
    return Sampling(shape, mask=_best(rng.random(shape[-2:]), rate))


def _fourier(shape: Shape, rate: float, rng: Generator) -> LinearOperator:
    """Points of k-space, denser towards the centre."""
    radius = np.hypot(*_frequencies(shape))
    scores = rng.random(radius.shape) / (radius + 1e-3) ** rng.uniform(0.5, 2)
    scores[0, 0] = np.inf
    return SubsampledFourier(shape, mask=_best(scores, rate), centred=False)


def _lines(shape: Shape, rate: float, rng: Generator) -> LinearOperator:
    """Whole rows or columns of k-space, as in Cartesian MRI."""
    frequency = np.abs(_frequencies(shape)[rng.integers(2)])
    scores = rng.uniform(0.01, 1, frequency.shape) / (frequency + 1e-4) ** rng.uniform(0.6, 1.5)
    return SubsampledFourier(shape, mask=_best(scores, rate).expand(shape[-2:]), centred=False)


def _radial(shape: Shape, rate: float, rng: Generator) -> LinearOperator:
    """The points of k-space nearest to spokes through its centre."""
    rows, columns = _frequencies(shape)
    spacing = math.pi / max(2, round(rate * min(shape[-2:])))
    angle = (np.arctan2(rows, columns) + rng.uniform(0, spacing)) % spacing
    distance = np.hypot(rows, columns) * np.minimum(angle, spacing - angle)
    return SubsampledFourier(shape, mask=_best(-distance, rate), centred=False)


def _sequency(shape: Shape, rate: float, rng: Generator) -> LinearOperator:
    """The Hadamard patterns of a single-pixel camera, from the coarsest."""
    rows, columns = np.indices([2 ** (side - 1).bit_length() for side in shape[-2:]]) + 1.0
    power = rng.uniform(0.5, 2)
    return SequencyHadamard(shape, mask=_best(-(rows**power + columns**power), rate))


def _convolution(shape: Shape, kernel: np.ndarray, rng: Generator) -> LinearOperator:
    border = str(rng.choice(["zero", "circular", "reflect"]))
    return Convolution(shape, torch.from_numpy(kernel / kernel.sum()).float(), border=border)


def _blur(shape: Shape, rate: float, rng: Generator) -> LinearOperator:
    """A Gaussian, which may be stretched."""
    rows, columns = np.indices((KERNEL, KERNEL)) - KERNEL // 2
    turned = (rows + 1j * columns) * np.exp(1j * rng.uniform(0, math.pi))
    widths = rng.uniform(0.7, 2.2) * rng.uniform(0.8, 1.2, 2)
    squares = (turned.real / widths[0]) ** 2 + (turned.imag / widths[1]) ** 2
    return _convolution(shape, np.exp(-squares / 2), rng)


def _motion(shape: Shape, rate: float, rng: Generator) -> LinearOperator:
    """The path of a shaken camera."""
    heading = rng.uniform(0, 2 * math.pi) + rng.normal(0, 0.3, rng.integers(12, 48)).cumsum()
    path = 0.4 * np.exp(1j * heading).cumsum()
    path = path - path.mean()
    edges = np.arange(KERNEL + 1) - KERNEL / 2
    return _convolution(shape, np.histogram2d(path.real, path.imag, [edges, edges])[0], rng)


def _radon(shape: Shape, rate: float, rng: Generator) -> LinearOperator:
    """Parallel-beam CT with few views."""
    views = max(2, round(rate * max(shape[-2:])))
    return Radon(shape, torch.from_numpy((np.arange(views) + rng.random()) * 180 / views))


INSTRUMENTS: dict[str, Callable[[Shape, float, Generator], LinearOperator]] = {
    "pixels": _pixels,
    "fourier": _fourier,
    "lines": _lines,
    "radial": _radial,
    "sequency": _sequency,
    "blur": _blur,
    "motion": _motion,
    "radon": _radon,
}
