"""The operations in a stage, and the fastest way to recover small photographs, against SPGL1."""

from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.bases import PCABasis
from amrf_torch.data import load_images
from amrf_torch.models.base import Model
from benchmarks import solvers
from benchmarks.common import Problem, describe_machine, parser, report, seconds

# The PSNR that a setting must give on CIFAR-10.
ENOUGH = 25.0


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
    data = parser(__doc__).parse_args().data
    describe_machine()
    count = stage_operations(Problem.load(data, "mnist", count=8))
    report("operations in a stage of ep, with its loop", count, 600, "", at_most=True)
    fastest_for_photos(data)
