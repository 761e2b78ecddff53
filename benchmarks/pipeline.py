"""What the solver costs inside a PyTorch pipeline, as ratios measured side by side in one run."""

import os
import time
from functools import partial
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from threadpoolctl import threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.bases import PCABasis
from amrf_torch.data import load_images
from amrf_torch.models.base import Model
from benchmarks import solvers
from benchmarks.common import (
    Problem,
    describe_machine,
    in_new_process,
    parser,
    report,
    seconds,
)
from benchmarks.speed import product_seconds

# Digits that are solved one at a time, and the PSNR that a setting must give on CIFAR-10.
SINGLES, ENOUGH = 40, 25.0


class Operations(TorchDispatchMode):
    """Counts the operations that are not views."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not (func.is_view or "_unsafe_view" in str(func))
        return func(*args, **(kwargs or {}))


def stage_operations(digits: Problem) -> int:
    """Return the most operations from one stage's start to the next's, while no sample leaves."""
    model, counts = AdaptiveMRF(digits.shape, method="ep", stages=8, tolerance=1e-6), []
    with Operations() as operations:
        model.stage.register_forward_pre_hook(lambda *_: counts.append(operations.count))
        model.solve(digits.y, digits.A)
    return max(later - earlier for earlier, later in pairwise(counts))


def peer_seconds(problem: Problem, basis: str | None) -> tuple[float, float]:
    """Return SPGL1's time for an image as installed, and with NumPy held to one thread."""
    solve = partial(solvers.in_basis(solvers.basis_pursuit, basis), problem)
    installed = seconds(solve, 2)
    with threadpool_limits(1, "blas"):
        return installed / len(problem.y), seconds(solve, 2) / len(problem.y)


def against_peer(what: str, ours: float, peer: tuple[float, float], target: float) -> None:
    """Report a speed as a multiple of SPGL1's."""
    report(
        f"{what}: {1e3 * ours:.2f} ms, SPGL1 {1e3 * peer[0]:.1f} ms", peer[0] / ours, target, "×"
    )
    print(f"  SPGL1 on one thread takes {1e3 * peer[1]:.1f} ms: {peer[1] / ours:.1f} ×")


def eager(digits: Problem) -> None:
    """Default arguments, one digit at a time and as a batch."""
    model, few = AdaptiveMRF(digits.shape), digits.first(SINGLES)
    count = stage_operations(digits.first(8))
    report("operations in a stage of ep, with its loop", count, 600, "", at_most=True)
    singly = seconds(lambda: [model(y, few.A) for y in few.y]) / SINGLES
    against_peer("one digit at a time", singly, peer_seconds(few, None), 4)
    batch = seconds(partial(model, digits.y, digits.A), 15)
    against_peer("MNIST, batch 100", batch / len(digits.y), peer_seconds(digits, None), 45)
    multiple, score = (
        batch / product_seconds(model, digits),
        digits.score(model(digits.y, digits.A)),
    )
    print(f"  {score:.2f} dB, in {multiple:.1f} × the time of its bare products")


def _compiled(folder: Path) -> tuple[float, float, float]:
    digits = Problem.load(folder, "mnist")
    model = AdaptiveMRF(digits.shape)
    start = time.perf_counter()
    model.compile()
    score = digits.score(model(digits.y, digits.A))
    first = time.perf_counter() - start
    later = seconds(partial(model, digits.y, digits.A), 15)
    return first, later / product_seconds(model, digits), score


def compiled(folder: Path) -> None:
    """`model.compile()`, in a new process whose compiler has nothing cached."""
    before = dict(os.environ)
    with TemporaryDirectory() as empty:
        os.environ.update(TMPDIR=empty, TORCHINDUCTOR_CACHE_DIR=empty)
        try:
            first, multiple, score = in_new_process(_compiled, folder)
        finally:
            os.environ.clear()
            os.environ.update(before)
    report(f"compiled, {score:.2f} dB, against its bare products", multiple, 3, "×", at_most=True)
    report("the first compiled call, with a cold cache", first, 60, "s", at_most=True)


def photo_settings(folder: Path, photos: Problem) -> dict[str, Model]:
    """Return quick ways to recover CIFAR-10. PCA and `natural` have seen its `train` split."""
    pca = PCABasis.fit(load_images(folder / "cifar10.npz", split="train"))
    short = UnrolledAdaptiveMRF.from_pretrained("natural")
    del short.stages[1:]
    models: dict[str, Model] = {
        "ep, db4": AdaptiveMRF(photos.shape, "db4", "ep"),
        "ep, DCT": AdaptiveMRF(photos.shape, "dct", "ep"),
        "natural, first stage": short,
    }
    for steps in 6, 8, 9, 10, 12:
        models[f"ep, PCA, {steps} steps"] = AdaptiveMRF(
            photos.shape, pca, "ep", stages=1, steps=steps
        )
    return models


def fastest_for_photos(folder: Path) -> None:
    """Choose on `val` the fastest setting that is accurate enough, and report it on `test`."""
    photos, good = Problem.load(folder, "cifar10", split="val"), {}
    models = photo_settings(folder, photos)
    for name, model in models.items():
        score = photos.score(model(photos.y, photos.A))
        each = seconds(partial(model, photos.y, photos.A)) / len(photos.y)
        print(f"CIFAR-10 val, {name}: {score:.2f} dB, {1e3 * each:.2f} ms")
        if score >= ENOUGH:
            good[name] = each
    name, photos = min(good, key=good.__getitem__), Problem.load(folder, "cifar10")
    solve = partial(models[name], photos.y, photos.A)
    report(f"{name}, on test", photos.score(solve()), ENOUGH, "dB")
    against_peer(name, seconds(solve) / len(photos.y), peer_seconds(photos, "dct"), 20)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--no-compile", action="store_true", help="needs no C++ compiler")
    arguments = options.parse_args()
    describe_machine()
    eager(Problem.load(arguments.data, "mnist"))
    fastest_for_photos(arguments.data)
    if not arguments.no_compile:
        compiled(arguments.data)
