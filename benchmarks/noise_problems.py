"""Measurements as detectors give them: counts, bad readings and offsets. Each operator is exact."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import linalg, ndimage

from amrf_torch import operators


@dataclass(frozen=True)
class Problem:
    """`deviation` is that of each row's noise, and infinite for a bad reading."""

    name: str
    truth: np.ndarray
    A: Any
    y: np.ndarray
    deviation: np.ndarray
    offset: float = 0.0

    def score(self, estimate: torch.Tensor) -> float:
        """Return the recovery SNR in dB."""
        error = np.sum((estimate.numpy() - self.truth) ** 2)
        return float(10 * np.log10(np.sum(self.truth**2) / error))


def problems(photo: np.ndarray, seed: int) -> Iterator[Problem]:
    """Yield eleven spoilt images, a trace on a baseline and five clean images, from a square."""
    rng, n = np.random.default_rng(seed), len(photo)
    places = np.mgrid[:n, :n]
    disc = photo * (np.hypot(*(places - n / 2)) < 0.44 * n)
    cells = np.zeros((n, n))
    for peak, radius in (30, 8), (12, 6), (6, 5):
        inside = np.hypot(*(places - rng.uniform(12, n - 12, (2, 1, 1)))) < radius
        cells += peak * ndimage.gaussian_filter(1.0 * inside, 0.8)
    stars = np.zeros((n, n))
    stars[tuple(rng.integers(4, n - 4, (2, 15)))] = np.geomspace(500, 5e4, 15)
    bell = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    blur = operators.Convolution((n, n), np.outer(bell, bell) / bell.sum() ** 2, border="reflect")
    ct = operators.Radon((n, n), 60)

    def normal(name: str, x: np.ndarray, A: Any, sd: float, spoil: Callable = np.copy) -> Problem:
        y = A(x).numpy()
        y = y + sd * rng.standard_normal(y.shape)
        y = y + 1j * sd * rng.standard_normal(y.shape) if np.iscomplexobj(y) else y
        spoilt, parts = spoil(y), 1 + np.iscomplexobj(y)
        return Problem(name, x, A, spoilt, np.where(spoilt == y, sd * parts**0.5, np.inf))

    def some(count: int, change: Callable) -> Callable:
        return lambda y: np.where(rng.permutation(y.size) < count, change(y), y)

    for name, x, dark in (
        ("cells", cells, 0.3),
        ("bright cells", 30 * cells, 2),
        ("stars", stars, 3),
    ):
        mean = blur(x).numpy().clip(0)
        y = rng.poisson(mean) + dark * rng.standard_normal(n * n)
        yield Problem(f"counts, {name}", x, blur, y, np.sqrt(mean + dark**2))
    integrals = ct(disc).numpy()
    mu, sd = 5 / integrals.max(), 0.005 * integrals.max()
    photons = 1000 * np.exp(-mu * integrals)
    y = -np.log(rng.poisson(photons).clip(1) / 1000) / mu
    yield Problem("low-dose CT", disc, ct, y, photons**-0.5 / mu)

    alive = np.arange(ct.measurements) % ct.output_shape[1] != 37
    yield normal("CT, zingers", disc, ct, sd, some(10, lambda y: y + y.max()))
    yield normal("CT, a dead detector", disc, ct, sd, lambda y: y * alive)
    yield normal("hot pixels", photo, blur, 0.005, some(10, np.ones_like))
    yield normal("saturated stars", stars, blur, 3.0, lambda y: y.clip(None, 2000))
    kept = rng.random(n) * abs(np.arange(n) - n // 2) < 5
    lines = operators.SubsampledFourier((n, n), mask=kept, centred=True)
    yield normal("k-space spikes", photo, lines, 0.005, some(3, lambda y: y + 0.3 * abs(y).max()))
    random = operators.ScrambledHadamard((n, n), n * n // 4, seed)
    dropouts = some(20, lambda y: y + 5 * y.std())
    yield normal("single pixel, dropouts", photo, random, 0.005, dropouts)
    half = operators.Sampling((n, n), n * n // 2, seed)
    yield normal("half the pixels, salt", photo, half, 0.005, some(40, np.ones_like))

    decay = linalg.toeplitz(0.93 ** np.arange(300), np.zeros(300))
    spikes = (rng.random(300) < 0.03) * rng.uniform(0.7, 1.3, 300)
    y = decay @ spikes + 0.08 * rng.standard_normal(300) + 1
    yield Problem("spikes on a baseline", spikes, decay, y, np.full(300, 0.08), offset=1.0)

    yield normal("clean blur", photo, blur, 0.005)
    yield normal("clean CT", disc, ct, sd)
    for name, A in ("MRI", lines), ("single pixel", random), ("half the pixels", half):
        yield normal(f"clean {name}", photo, A, 0.005)
