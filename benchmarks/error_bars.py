"""How many of a signal's values lie in the 90% intervals that `signal_variance` gives."""

import torch
from torch import Tensor

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.data import load_images, measure
from amrf_torch.models.base import Model
from benchmarks.common import parser

# A normal value lies within this many standard deviations nine times in ten.
WIDTH = 1.645
# Each row pools these rates and SNRs in dB.
SETTINGS = ((0.3, 30.0), (0.3, 15.0), (0.5, 30.0))


def measure_coverage(model: Model, x: Tensor) -> list[float]:
    """Return the % of all values, and of the non-zero ones, in their intervals, and the median
    ratio of a signal's squared error to its summed variance."""
    inside, ratios = [], []
    for rate, snr_db in SETTINGS:
        result = model.solve(*measure(x, rate=rate, snr_db=snr_db))
        error, variance = (result.signal - x).square(), result.signal_variance
        inside.append((error <= WIDTH**2 * variance).float())
        ratios.append(error.flatten(1).sum(1) / variance.flatten(1).sum(1))
    held = 100 * torch.stack(inside)
    return [float(v) for v in (held.mean(), held[:, x != 0].mean(), torch.cat(ratios).median())]


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--count", type=int, default=12, help="signals in each setting")
    arguments.add_argument("--split", default="test")
    options = arguments.parse_args()
    digits, photos = (
        load_images(name, split=options.split, count=options.count) for name in ("digits", "photos")
    )
    generator, size = torch.Generator().manual_seed(0), (options.count, 400)
    spikes = (torch.rand(size, generator=generator) < 0.05) * torch.randn(size, generator=generator)
    untrained = [
        ("spikes", spikes, None),
        ("digits", digits, None),
        ("photos", photos, "db4"),
        ("photos", photos, "dct"),
    ]
    rows: list[tuple[str, str, Tensor, Model]] = [
        (f"{method}, {basis}", name, x, AdaptiveMRF(x.shape[1:], basis, method))
        for method in ("auto", "paper")
        for name, x, basis in untrained
    ]
    rows += [
        (f"auto, {basis}", "photos", photos, AdaptiveMRF(photos.shape[1:], basis))
        for basis in ("local-dct", "auto")
    ]
    for weights in ("mnist-damping", "mnist", "natural"):
        name, x = ("photos", photos) if weights == "natural" else ("digits", digits)
        rows.append((weights, name, x, UnrolledAdaptiveMRF.from_pretrained(weights, x.shape[1:])))
    print("model | signals | values held, % | non-zero values held, % | error over variance")
    for label, name, x, model in rows:
        with torch.no_grad():
            held, non_zero, excess = measure_coverage(model, x)
        print(f"{label} | {name} | {held:.0f} | {non_zero:.0f} | {excess:.2f}", flush=True)


if __name__ == "__main__":
    main()
