"""The gain from `bounds=` on non-negative signals, against clipping an unbounded estimate."""

import torch
from torch import Tensor

from amrf_torch import AdaptiveMRF
from amrf_torch.data import load_images, measure
from benchmarks.common import parser

# Beyond this, an estimate is exact and only rounding differs.
EXACT_DB = 60


def score(estimate: Tensor, x: Tensor) -> float:
    """Return the mean recovery SNR in dB."""
    error = (estimate - x).flatten(1).norm(dim=1) / x.flatten(1).norm(dim=1)
    return float((-20 * error.log10()).clamp_max(EXACT_DB).mean())


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--method", default="auto")
    arguments.add_argument("--count", type=int, default=30, help="signals in each row")
    options = arguments.parse_args()
    generator, size = torch.Generator().manual_seed(0), (options.count, 400)
    places = torch.rand(size, generator=generator).argsort(1) < 40
    spikes = places * torch.randn(size, generator=generator).abs()
    digits = load_images("digits", count=options.count)
    rows = [
        ("40 spikes in 400", spikes, None, (0, None), (0.2, 0.25, 0.3)),
        ("digits", digits, None, (0, None), (0.15, 0.2, 0.3)),
        ("digits", digits, None, (0, 1), (0.15, 0.2, 0.3)),
        ("digits in db4", digits, "db4", (0, 1), (0.3,)),
    ]
    print("signal | bounds | rate | unbounded | clipped | bounded | gain on clipped, dB")
    for name, x, basis, bounds, rates in rows:
        model = AdaptiveMRF(x.shape[1:], basis, options.method)
        for rate in rates:
            y, A = measure(x, rate=rate, snr_db=30)
            free, bounded = model.solve(y, A).signal, model.solve(y, A, bounds=bounds).signal
            scores = [score(found, x) for found in (free, free.clamp(*bounds), bounded)]
            cells = [f"{value:.1f}" for value in (*scores, scores[2] - scores[1])]
            print(name, bounds, rate, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
