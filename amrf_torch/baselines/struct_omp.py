"""Structured orthogonal matching pursuit (Huang, Zhang and Metaxas)."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from amrf_torch.baselines.path import Point, best_fit
from amrf_torch.baselines.per_sample import Fit, PerSample, adjacency
from amrf_torch.bases import Basis

# λ: a region costs this times log₂ N, where a node costs 1.
REGION_COST = 1.0
# It is not told a budget, so it runs to this share of M and then looks back.
MAX_SHARE = 0.9
# A column with less than this share of its length outside the span of the others adds nothing.
INDEPENDENCE = 1e-8


def pursue(
    matrix: np.ndarray, y: np.ndarray, neighbours: sparse.csr_array, limit: int
) -> Iterator[Point]:
    """Add blocks, each a node and its neighbours, while the support has at most `limit` nodes."""
    size = matrix.shape[1]
    blocks = sparse.csr_array(neighbours + sparse.identity(size))
    linked = blocks @ blocks @ blocks  # two blocks that overlap or touch
    support, reach = np.zeros(size, bool), np.zeros((0, size), bool)  # each region's linked blocks
    directions, rank, residual, cost = np.zeros((limit, len(y))), 0, y, 0.0
    while not support.all():
        count, gain = blocks @ ~support, blocks @ ((residual @ matrix) ** 2 * ~support)
        price = count + REGION_COST * np.log2(size) * (1 - reach.sum(0))
        price[count == 0] = np.inf
        if price.min() <= 0:  # joining regions pays for itself
            best = np.where(price == price.min(), gain, -1).argmax()
        else:
            best = np.where(count > 0, gain / price, -1).argmax()
        new = (blocks[[best]].toarray()[0] > 0) & ~support
        if (support := support | new).sum() > limit:
            return
        joined = reach[:, best]
        reach = np.vstack([reach[~joined], reach[joined].any(0) | (linked[[best]].toarray() > 0)])
        for column in matrix.T[new]:
            rest = column
            for _ in range(2):  # Gram-Schmidt loses orthogonality in one round
                rest = rest - (directions[:rank] @ rest) @ directions[:rank]
            if (length := np.linalg.norm(rest)) > INDEPENDENCE * np.linalg.norm(column):
                directions[rank] = rest / length
                residual = residual - directions[rank] * (directions[rank] @ residual)
                rank += 1
        cost += price[best]
        yield Point(support, cost, residual @ residual)


class StructOMP(PerSample):
    """Adds the block with most gain for its price, where few connected regions are cheap."""

    def fit(self, matrix: np.ndarray, y: np.ndarray, basis: Basis) -> Fit:
        path = pursue(matrix, y, adjacency(basis, corners=False), int(MAX_SHARE * len(y)))
        return best_fit(matrix, y, path)
