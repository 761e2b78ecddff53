"""Eight problems on public data, three of them really measured."""

import time

import torch

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.models.base import Model
from benchmarks.common import parser, report
from benchmarks.real_problems import problems

# In dB, for basis="auto" and for the universal weights.
TARGETS = {
    "block camera": (18, 19.1),
    "single pixel": (25.5, 26.7),
    "eight coils": (11.4, 11.6),
    "brain 10%": (31.5, 32.5),
    "brain 20%": (36, 37.2),
    "ECG": (21, None),
    "seismic": (13.6, None),
    "video": (30, None),
}


def build(name: str, shape: tuple[int, ...], complex_signal: bool) -> Model:
    """Three axes are a video here. The weights take its frames as channels."""
    if name == "auto":
        return AdaptiveMRF(shape, "auto", complex_signal=complex_signal, volume=len(shape) == 3)
    return UnrolledAdaptiveMRF.from_pretrained(name, shape, complex_signal=complex_signal)


def main() -> None:
    """Print each score, with the basis that was chosen and the verdict."""
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", default=["auto", "universal"])
    arguments = options.parse_args()
    for problem in problems(arguments.data):
        A = problem.operator()
        print(problem.name)
        for name in arguments.models:
            start = time.perf_counter()
            with torch.no_grad():
                result = build(name, problem.shape, problem.complex_signal).solve(problem.y, A)
            elapsed, bases = time.perf_counter() - start, "/".join(sorted({*result.basis}))
            what = (
                f"  {name}, {elapsed:.1f} s, {bases}"
                f", {int(result.reliable.sum())} of {len(problem.y)} reliable"
                f", {int(result.converged.sum())} converged"
            )
            score, target = problem.score(result.signal), TARGETS[problem.name][name != "auto"]
            if target is None:
                print(f"{what}: {score:.2f} dB", flush=True)
            else:
                report(what, score, target, "dB")


if __name__ == "__main__":
    main()
