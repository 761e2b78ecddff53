"""Every PSNR target on digits, photographs, faces and 1-D signals."""

from pathlib import Path

import torch
from torch import Tensor

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.bases import PCABasis
from amrf_torch.data import measure
from benchmarks.common import Problem, parser, report, stored_images

# method, data set, basis, target in dB
PARAMETER_FREE = [
    ("auto", "mnist", None, 36.5),
    ("auto", "cifar10", "auto", 26.2),
    ("ep", "cifar10", "db4", 24.4),
    ("ep", "cifar10", "dct", 24.6),
    ("ep", "faces", "pca", 28.1),
    ("paper", "mnist", None, 31.0),
    ("paper", "cifar10", "db4", 23.0),
    ("paper", "faces", "pca", 26.0),
]
SHIPPED = [("mnist-damping", "mnist", 36.5), ("mnist", "mnist", 41.0), ("natural", "cifar10", 27.0)]
BASES, TOTAL_VARIATION = ("dct", "db2", "db4", "sym4", "coif1", "coif2"), 24.8
RATES, SNRS = (0.2, 0.25, 0.3, 0.35, 0.4), (5, 10, 20, 30)


def parameter_free(folder: Path) -> None:
    for method, name, basis, target in PARAMETER_FREE:
        problem = Problem.load(folder, name)
        training = stored_images(folder, name, "train")
        model = AdaptiveMRF(
            problem.shape, PCABasis.fit(training) if basis == "pca" else basis, method
        )
        score = problem.score(model(problem.y, problem.A))
        report(f"{method}, {name}, {basis or 'pixels'}", score, target, "dB")

    def ep_score(basis: str, split: str) -> float:
        problem = Problem.load(folder, "cifar10", split=split)
        return problem.score(AdaptiveMRF(problem.shape, basis, "ep")(problem.y, problem.A))

    best = max(BASES, key=lambda basis: ep_score(basis, "val"))
    report(
        f"ep, cifar10, best basis on val ({best})", ep_score(best, "test"), TOTAL_VARIATION, "dB"
    )


def sparse_vectors(runs: int, length: int, count: int = 100, size: int = 512) -> Tensor:
    """Return vectors with Gaussian values on runs that lie anywhere and do not overlap."""
    generator = torch.Generator().manual_seed(0)
    slots = torch.rand(count, size - runs * (length - 1), generator=generator).argsort(1)
    starts = slots[:, :runs].sort(1).values + (length - 1) * torch.arange(runs)
    places = (starts[..., None] + torch.arange(length)).flatten(1)
    return torch.zeros(count, size).scatter(
        1, places, torch.randn(places.shape, generator=generator)
    )


def one_dimensional() -> None:
    for what, runs, length, target in (
        ("30 scattered", 30, 1, -35.0),
        ("5 runs of 16", 5, 16, -29.5),
    ):
        x = sparse_vectors(runs, length)
        found = AdaptiveMRF((512,))(*measure(x, rate=160 / 512))
        error = 20 * ((found - x).norm(dim=1) / x.norm(dim=1)).log10().mean()
        report(f"default, 1-D, {what}, error", float(error), target, "dB", at_most=True)


def shipped(folder: Path) -> None:
    for weights, name, target in SHIPPED:
        problem = Problem.load(folder, name)
        model = UnrolledAdaptiveMRF.from_pretrained(weights, problem.shape)
        report(
            f"weights {weights}, {name}", problem.score(model(problem.y, problem.A)), target, "dB"
        )
    for weights, name, bases in ("mnist", "mnist", [None]), ("natural", "cifar10", ["db4", "dct"]):
        model, gains = UnrolledAdaptiveMRF.from_pretrained(weights), []
        print(f"{weights} / best ep, in dB; rows are rates, columns SNR {SNRS}")
        for rate in RATES:
            cells = []
            for snr in SNRS:
                problem = Problem.load(folder, name, rate=rate, snr_db=snr)
                rivals = [AdaptiveMRF(problem.shape, basis, "ep") for basis in bases]
                ours, *free = (problem.score(m(problem.y, problem.A)) for m in (model, *rivals))
                gains.append(ours - max(free))
                cells.append(f"{ours:.1f} / {max(free):.1f}")
            print(f"| {rate} | {' | '.join(cells)} |")
        report(f"weights {weights}, least gain over ep", min(gains), 0, "dB")


if __name__ == "__main__":
    data = parser(__doc__).parse_args().data
    parameter_free(data)
    one_dimensional()
    shipped(data)
