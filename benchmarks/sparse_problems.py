"""Twelve textbook sparse problems, and their score."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

SNRS = (None, 30)
DRAWS = 10


def problems(snr_db: float | None, seed: int = 0) -> Iterator[tuple[str, tuple[NDArray, ...]]]:
    """Yield each problem's name with A, x and y. A row of x and y is one draw."""
    rng = np.random.default_rng(seed)

    def gaussian(rows: int, columns: int) -> NDArray:
        return rng.standard_normal((rows, columns)) / rows**0.5

    def spikes(length: int, count: int, apart: int = 1, run: int = 1) -> NDArray:
        """Return `count` runs of non-zeros, whose starts are at least `apart` from each other."""
        x = np.zeros((DRAWS, length))
        for row in x:
            slots = np.sort(rng.choice(length - count * apart, count, replace=False))
            where = ((slots + apart * np.arange(count))[:, None] + np.arange(run)).ravel()
            row[where] = rng.choice([-1, 1], len(where)) * rng.uniform(0.5, 1.5, len(where))
        return x

    lag = (np.arange(200)[:, None] - np.arange(200)) * 0.08 * np.pi
    bell = np.exp(-(lag**2))
    cosines = np.cos(np.pi * np.outer(np.arange(64) + 0.5, np.arange(128)) / 128)
    correlated = gaussian(100, 300)
    for column in range(1, 300):
        correlated[:, column] = 0.9 * correlated[:, column - 1] + 0.19**0.5 * correlated[:, column]
    cases = {
        "1 of 1000, 30 rows": (gaussian(30, 1000), spikes(1000, 1)),
        "3 of 1000, 50 rows": (gaussian(50, 1000), spikes(1000, 3)),
        "5 of 4000, 100 rows": (gaussian(100, 4000), spikes(4000, 5)),
        "25 of 256, 100 rows": (gaussian(100, 256), spikes(256, 25)),
        "3 of 40, 20 rows": (gaussian(20, 40), spikes(40, 3)),
        "5 runs of 10 in 500, 130 rows": (gaussian(130, 500), spikes(500, 5, 12, 10)),
        "spikes under a Ricker wavelet": ((1 - 2 * lag**2) * bell, spikes(200, 5, 15)),
        "peaks under a Gaussian": (bell, np.abs(spikes(200, 5, 15))),
        "twice overcomplete cosines": (cosines, spikes(128, 4, 8)),
        "neighbouring columns correlated": (correlated, spikes(300, 6, 10)),
        "column norms over 1000-fold": (
            gaussian(80, 200) * 10 ** rng.uniform(0, 3, 200),
            spikes(200, 8),
        ),
        "square, not sparse": (gaussian(100, 100), rng.standard_normal((DRAWS, 100))),
    }
    for name, (A, x) in cases.items():
        y = x @ A.T
        if snr_db is not None:
            size = np.sqrt((y**2).mean(1, keepdims=True))
            y = y + rng.standard_normal(y.shape) * size * 10 ** (-snr_db / 20)
        yield name, (A, x, y)


def score(estimate: ArrayLike, x: NDArray) -> float:
    """Return the mean recovery SNR in dB, with each draw held between 0 and 60."""
    error = ((np.asarray(estimate) - x) ** 2).sum(1) / (x**2).sum(1)
    return float(np.mean(-10 * np.log10(error.clip(1e-6, 1))))
