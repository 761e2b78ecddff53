"""Throughput on digits by batch size, and the memory of a large batch."""

from functools import partial
from pathlib import Path

import torch

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.models.base import Model
from benchmarks import solvers
from benchmarks.common import (
    Problem,
    describe_machine,
    in_new_process,
    parser,
    peak_gigabytes,
    report,
    seconds,
)


def per_image(solve: solvers.Solver, problem: Problem, repeats: int = 5) -> float:
    """Return the seconds that a solver takes for each image."""
    return seconds(partial(solve, problem), repeats) / len(problem.y)


def as_solver(model: Model) -> solvers.Solver:
    """Call a model as the peers are called."""
    return lambda problem: model(problem.y, problem.A)


def product_seconds(model: Model, problem: Problem) -> float:
    """Return the time of the model's products with A and Aᵀ alone, for the whole batch."""
    steps = float(model.solve(problem.y, problem.A).iterations.float().mean())
    x = problem.images.flatten(1)
    return steps * seconds(lambda: (x @ problem.A.T) @ problem.A, 30)


def throughput(folder: Path) -> None:
    """Print images per second by batch size, and the time as a multiple of the bare products."""
    everything = Problem.load(folder, "mnist", count=1000)
    models = {"default": AdaptiveMRF((28, 28))} | {
        name: UnrolledAdaptiveMRF.from_pretrained(name) for name in ("mnist-damping", "mnist")
    }
    for name, model in models.items():
        for batch in (1, 100, 1000):
            problem = everything.first(batch)
            time = seconds(partial(model, problem.y, problem.A))
            multiple = time / product_seconds(model, problem)
            print(
                f"{name}, batch {batch}: {batch / time:.0f} images/s, {multiple:.1f} × its products"
            )
            if (name, batch) == ("default", 1000):
                report(
                    "default, mnist, batch 1000, against its products",
                    multiple,
                    4,
                    "×",
                    at_most=True,
                )


def _memory_of_ten_thousand(folder: Path) -> float:
    imported = peak_gigabytes()
    problem = Problem.load(folder, "mnist", count=1000)
    AdaptiveMRF(problem.shape)(torch.cat([problem.y] * 10), problem.A)
    return peak_gigabytes() - imported


if __name__ == "__main__":
    data = parser(__doc__).parse_args().data
    describe_machine()
    memory = in_new_process(_memory_of_ten_thousand, data)
    report("default, 10,000 digits in one call, memory", memory, 1, "GB", at_most=True)
    throughput(data)
