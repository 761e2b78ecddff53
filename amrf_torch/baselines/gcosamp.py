"""Graph-CoSaMP (Hegde, Indyk and Schmidt, 2015)."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from amrf_torch.baselines.path import Point, best_fit
from amrf_torch.baselines.per_sample import Fit, PerSample, adjacency
from amrf_torch.bases import Basis

# The authors' limits: a forest may be this much too large, and is sought in this many solves.
SLACK, SOLVES = 1.1, 10
# Theirs too: the most passes, the least gain of one, and the steps of each least squares.
PASSES, TOLERANCE, LEAST_SQUARES_STEPS = 50, 0.005, 20
# The method needs a sparsity. It takes these shares of M in turn, each from the last one's result.
SHARES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
CLUSTERS = 2  # in each channel


def obstacle() -> str | None:
    """Return why the optional solver of Steiner forests cannot serve, if it cannot."""
    install = "pip install 'amrf-torch[gcosamp]'"
    try:
        nodes = _forest(np.array([[0, 1]]), np.ones(2), 0.1, 1)
    except ImportError:
        return f"gcosamp needs the package pcst-fast2: {install}."
    if sorted(nodes) != [0, 1]:
        return (
            "gcosamp cannot use this build of pcst-fast, which gives wrong results with NumPy 2: "
            f"pip uninstall pcst-fast, and then {install}."
        )
    return None


def _forest(edges: np.ndarray, prizes: np.ndarray, cost: float, clusters: int) -> np.ndarray:
    from pcst_fast import pcst_fast

    return pcst_fast(edges, prizes, np.full(len(edges), cost), -1, clusters, "gw", 0)[0]


def project(values: np.ndarray, edges: np.ndarray, size: int, clusters: int) -> np.ndarray:
    """Return about `size` nodes, in at most `clusters` connected groups, that hold much energy.

    They are a prize-collecting Steiner forest, whose edges' cost is found by bisection.
    """
    prizes, largest = values**2, round(SLACK * size)
    if largest >= len(prizes) or not prizes.any():
        return np.flatnonzero(prizes)
    ranked = np.sort(prizes)[::-1]
    cost = 2 * (ranked[largest - 1] or ranked[size - 1] or ranked[0])
    low, high = 0.0, np.inf
    for _ in range(SOLVES):
        nodes = _forest(edges, prizes, cost, clusters)
        if size <= len(nodes) <= largest:
            return nodes
        low, high = (cost, high) if len(nodes) > largest else (low, cost)
        cost = min(2 * cost, (low + high) / 2)
    return _forest(edges, prizes, cost if np.isinf(high) else high, clusters)


def _path(matrix: np.ndarray, y: np.ndarray, edges: np.ndarray, clusters: int) -> Iterator[Point]:
    def fitted(nodes: np.ndarray, start: np.ndarray) -> np.ndarray:
        values = np.zeros_like(start)
        values[nodes] = lsqr(matrix[:, nodes], y, iter_lim=LEAST_SQUARES_STEPS, x0=start[nodes])[0]
        return values

    x, residual = np.zeros(matrix.shape[1]), y
    for size in sorted({max(1, round(share * len(y))) for share in SHARES}):
        for _ in range(PASSES):
            head = project(residual @ matrix, edges, 2 * size, 2 * clusters)
            wide = fitted(np.union1d(head, np.flatnonzero(x)), x)
            new = fitted(project(wide, edges, size, clusters), wide)
            rest = y - matrix @ new
            if np.linalg.norm(rest) >= (1 - TOLERANCE) * np.linalg.norm(residual):
                break
            x, residual = new, rest
        yield Point(x != 0, int(np.count_nonzero(x)), residual @ residual)


class GCoSaMP(PerSample):
    """Repeats these steps at a growing sparsity, and keeps the one with the best penalised fit:

    1. add to the support a forest of twice that size, from the residual's correlations;
    2. fit y on the union;
    3. keep a forest of the largest coefficients, and fit y on it.
    """

    def __init__(self) -> None:
        super().__init__()
        if reason := obstacle():
            raise ImportError(reason)

    def fit(self, matrix: np.ndarray, y: np.ndarray, basis: Basis) -> Fit:
        edges = np.column_stack(sparse.triu(adjacency(basis, corners=False)).nonzero())
        return best_fit(matrix, y, _path(matrix, y, edges, CLUSTERS * basis.layout[0]))
