"""The memory of a large CT problem whose system is given as a SciPy sparse matrix."""

import math

import torch
from scipy import sparse

from amrf_torch import AdaptiveMRF
from amrf_torch.data import load_images
from amrf_torch.operators.radon import view_weights
from benchmarks.common import parser, peak_gigabytes, report

SIDE, VIEWS, DETECTORS = 256, 60, 363

if __name__ == "__main__":
    options = parser(__doc__, data=False)
    options.add_argument("--basis", default="auto")
    basis = options.parse_args().basis
    x = load_images("photos", count=1, size=SIDE)[0].double()
    angles = (math.pi * view / VIEWS for view in range(VIEWS))
    views = [view_weights(x.shape, angle, DETECTORS, DETECTORS // 2) for angle in angles]
    A = sparse.vstack(views, format="csr", dtype=float)
    found = AdaptiveMRF(x.shape, basis)(A @ x.flatten().numpy(), A)
    error = torch.mean((found - x) ** 2)
    print(f"{A.shape[0]} × {A.shape[1]}, {A.nnz} non-zeros: {-10 * error.log10():.1f} dB")
    report(
        f"peak memory, {SIDE}×{SIDE} from {VIEWS} views", peak_gigabytes(), 2, "GB", at_most=True
    )
