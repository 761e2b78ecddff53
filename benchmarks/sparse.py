"""Textbook sparse problems: the default model, told nothing, beside OMP and SPGL1.

OMP is told the number of non-zeros, and SPGL1 the size of the noise. Both get unit columns.
"""

import logging
import warnings
from collections import Counter

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import orthogonal_mp
from spgl1 import spg_bpdn

from amrf_torch import AdaptiveMRF
from benchmarks.common import parser, report
from benchmarks.sparse_problems import SNRS, problems, score

logging.getLogger("spgl1").setLevel(logging.ERROR)


def peers(A: NDArray, x: NDArray, y: NDArray) -> tuple[float, float]:
    """Return the scores of OMP and SPGL1."""
    norms, noise = np.linalg.norm(A, axis=0), np.linalg.norm(y - x @ A.T, axis=1)
    unit, pairs = A / norms, zip(y, noise, strict=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        omp = orthogonal_mp(unit, y.T, n_nonzero_coefs=np.count_nonzero(x[0])).T
        l1 = np.stack([spg_bpdn(unit, row, size, iter_lim=3000)[0] for row, size in pairs])
    return score(omp / norms, x), score(l1 / norms, x)


def main() -> None:
    """Print the mean recovery SNR of each problem, and the least gain over the better peer."""
    options = parser(__doc__, data=False)
    options.add_argument("--seed", type=int, default=0, help="of the matrices, signals and noise")
    arguments = options.parse_args()
    gains, losses = [], []

    ours = 'default | `coupling=False` | `method="ep"` | `basis="auto"`'
    print(f"| SNR | problem | OMP | SPGL1 | {ours} | chosen |")
    print("| --- " * 9 + "|")
    for snr in SNRS:
        for name, (A, x, y) in problems(snr, arguments.seed):
            shape = x.shape[1:]
            models = (
                AdaptiveMRF(shape),
                AdaptiveMRF(shape, coupling=False),
                AdaptiveMRF(shape, method="ep"),
                AdaptiveMRF(shape, "auto"),
            )
            results, theirs = [model.solve(y, A) for model in models], peers(A, x, y)
            scores = [score(result.signal, x) for result in results]
            gains.append(scores[0] - max(theirs))
            losses.append(scores[0] - scores[-1])
            cells = " | ".join(f"{value:.1f}" for value in (*theirs, *scores))
            chosen = ", ".join(f"{n} {k}" for k, n in Counter(results[0].estimator).most_common())
            print(f"| {snr or '∞'} | {name} | {cells} | {chosen} |", flush=True)
    report("least gain over the better peer", min(gains), -2, "dB")
    report('most that basis="auto" loses', max(losses), 2, "dB", at_most=True)


if __name__ == "__main__":
    main()
