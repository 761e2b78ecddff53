"""Our models beside the tools that users would otherwise pick: PSNR against time."""

import time
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from benchmarks import solvers
from benchmarks.common import Problem, describe_machine, parser, stored_images
from benchmarks.throughput import as_solver, per_image

# title, file, the peers' basis, our bases, shipped weights
DATA_SETS: list[tuple[str, str, str | None, list[str | None], list[str]]] = [
    ("MNIST", "mnist", None, [None], ["mnist-damping", "mnist"]),
    ("CIFAR-10, grey", "cifar10", "dct", ["auto", "db4"], ["natural", "universal"]),
]
# ARDRegression takes seconds for each image, so it gets only the first few.
SLOW, SLOW_COUNT = "ARDRegression", 4
# Labels that would run into a neighbour on the right: their offset and alignment.
CROWDED = {"default": ((0, -13), "center"), "basis=db4": ((0, -13), "center")}
Points = dict[str, tuple[float, float]]


def peers(folder: Path, name: str, basis: str | None) -> dict[str, solvers.Solver]:
    """Return the peers, each tuned on the validation split."""
    validation = Problem.load(folder, name, split="val", count=40)
    mmse = solvers.linear_mmse(stored_images(folder, name, "train"))

    def omp(share: float, problem: Problem) -> Tensor:
        return solvers.in_basis(partial(solvers.matching_pursuit, share), basis)(problem)

    return {
        "OMP": solvers.tuned(omp, (0.05, 0.1, 0.15, 0.2, 0.3, 0.5), validation),
        SLOW: solvers.in_basis(solvers.relevance_determination, basis),
        "SPGL1": solvers.in_basis(solvers.basis_pursuit, basis),
        "total variation": solvers.tuned(solvers.total_variation, solvers.TV_WEIGHTS, validation),
        "linear MMSE": solvers.tuned(mmse, solvers.MMSE_NOISES, validation),
    }


def run(contenders: dict[str, solvers.Solver], whole: Problem) -> Points:
    """Return each solver's milliseconds for an image and its PSNR, and print them."""
    points = {}
    for name, solve in contenders.items():
        problem = whole.first(SLOW_COUNT) if name == SLOW else whole
        start = time.perf_counter()
        estimate = solve(problem)
        elapsed = time.perf_counter() - start
        each = per_image(solve, problem, 3) if elapsed < 3 else elapsed / len(problem.y)
        points[name] = 1e3 * each, problem.score(estimate)
        print(f"| {name} | {points[name][1]:.2f} dB | {points[name][0]:.3g} ms |", flush=True)
    return points


def draw(panels: dict[str, tuple[Points, Points]], path: Path) -> None:
    """Plot PSNR against time, ours and the peers', in one panel for each data set."""
    figure = Figure((10, 4), layout="constrained")
    for axes, (title, groups) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        styles = ("amrf_torch", "#1565c0", "o"), ("peers", "#666666", "s")
        for points, (label, colour, marker) in zip(groups, styles, strict=True):
            axes.scatter(*zip(*points.values(), strict=True), c=colour, marker=marker, label=label)
            for name, point in points.items():
                offset, side = CROWDED.get(name, ((6, -3), "left"))
                axes.annotate(
                    name, point, offset, textcoords="offset points", color=colour, ha=side
                )
        axes.set(title=title, xscale="log", xlabel="time for an image (ms)", ylabel="PSNR (dB)")
        axes.set_xlim(right=30 * axes.get_xlim()[1])
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--out", type=Path, default=Path("results/peers.png"))
    arguments = options.parse_args()
    describe_machine()
    results = {}
    for title, file, peer_basis, bases, shipped in DATA_SETS:
        print(title)
        test = Problem.load(arguments.data, file)
        models = {
            f"basis={b}" if b else "default": as_solver(AdaptiveMRF(test.shape, b)) for b in bases
        }
        models["paper"] = as_solver(AdaptiveMRF(test.shape, bases[-1], "paper"))
        models |= {
            name: as_solver(UnrolledAdaptiveMRF.from_pretrained(name, test.shape))
            for name in shipped
        }
        results[title] = run(models, test), run(peers(arguments.data, file, peer_basis), test)
    draw(results, arguments.out)
