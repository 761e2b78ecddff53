"""Where a pursuit that is not told the sparsity should have stopped."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from amrf_torch.baselines.per_sample import Fit

# The gain that a node must bring. Below 4, the pursuits go on to fit the noise of photographs.
PENALTY = 4.5
# Below this mean square, the residual is the rounding of single precision.
ERROR_FLOOR = 1e-12


@dataclass(frozen=True)
class Point:
    """A support `(N,)` on a pursuit's path, its cost in nodes, and its squared residual."""

    support: np.ndarray
    cost: float
    error: float


def best_fit(matrix: np.ndarray, y: np.ndarray, path: Iterable[Point]) -> Fit:
    """Return least squares on the point whose gain most exceeds `PENALTY` times its cost.

    The gain of a step is twice its log-likelihood ratio, in the dimensions that are left to it.
    """
    rows, columns = matrix.shape
    points = [Point(np.zeros(columns, bool), 0, y @ y), *path]
    sizes, costs, errors = np.array([(p.support.sum(), p.cost, p.error) for p in points]).T
    gains = (rows - (sizes[1:] + sizes[:-1]) / 2) * -np.diff(np.log(errors + rows * ERROR_FLOOR))
    steps = int((np.append(0, gains.cumsum()) - PENALTY * costs).argmax())
    x, support = np.zeros(columns), points[steps].support
    x[support] = np.linalg.lstsq(matrix[:, support], y, rcond=None)[0]
    return Fit(x, support, errors[steps] / max(rows - sizes[steps], 1), steps)
