"""512 × 512 photographs beside deepinv's FISTA, and how the cost grows with the size."""

from functools import partial

import pywt
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.evaluation import psnr
from amrf_torch.operators import ScrambledHadamard
from benchmarks.common import (
    describe_machine,
    in_new_process,
    parser,
    peak_gigabytes,
    report,
    seconds,
)

TARGETS = {"camera": 29.7, "ascent": 29.4}
WEIGHTS_SHIPPED = ("natural", "universal")
# FISTA gets the weight that is best on the image itself, and has settled at the first step that
# comes within SETTLED dB of its last.
WEIGHTS, FISTA_STEPS, SETTLED = (0.03, 0.06, 0.12, 0.25), 250, 0.05


def problem(name: str, side: int = 512) -> tuple[Tensor, Tensor, ScrambledHadamard]:
    """Return a photograph, its noiseless measurements at rate 0.25, and the operator."""
    image = torch.tensor(getattr(pywt.data, name)() / 255).float()[None]
    if side != 512:
        image = interpolate(image[None], (side, side), mode="bicubic", antialias=True)[0]
    operator = ScrambledHadamard((side, side), side**2 // 4)
    return image, operator(image), operator


def fista(
    y: Tensor, operator: ScrambledHadamard, weight: float, steps: int, truth: Tensor | None = None
) -> list[float]:
    """Run deepinv's FISTA with a db4 prior. Given the truth, return each step's PSNR."""
    import deepinv  # here, so that it does not weigh on the memory measurement

    physics = deepinv.physics.LinearPhysics(
        A=lambda x, **_: operator(x[:, 0]), A_adjoint=lambda v, **_: operator.adjoint(v)[:, None]
    )
    scores: list[float] = []

    def record(_: object, __: Tensor, estimate: Tensor) -> float:
        assert truth is not None
        scores.append(float(psnr(estimate.reshape(truth.shape), truth)))
        return scores[-1]

    solver = deepinv.optim.FISTA(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.WaveletPrior(level=5, wv="db4"),
        lambda_reg=weight,
        stepsize=1.0,
        max_iter=steps,
        custom_metrics={"score": record},
    )
    with torch.no_grad():
        solver(y, physics, compute_metrics=truth is not None)
    return scores


def against_fista(name: str) -> None:
    image, y, operator = problem(name)
    model = AdaptiveMRF((512, 512), "db4")
    ours, time = float(psnr(model(y, operator), image)), seconds(partial(model, y, operator), 3)
    report(f"db4, {name}", ours, TARGETS[name], "dB")
    curves = {weight: fista(y, operator, weight, FISTA_STEPS, image) for weight in WEIGHTS}
    print("FISTA by weight:", {weight: round(curve[-1], 2) for weight, curve in curves.items()})
    weight, curve = max(curves.items(), key=lambda item: item[1][-1])
    steps = 1 + next(step for step, score in enumerate(curve) if score >= curve[-1] - SETTLED)
    peer_time = seconds(partial(fista, y, operator, weight, steps), 2)
    report(f"  gain over FISTA's {curve[-1]:.2f} dB", ours - curve[-1], 0, "dB")
    report(f"  {time:.2f} s, FISTA {peer_time:.2f} s in {steps} steps", peer_time / time, 3, "×")
    last = max(step for step, score in enumerate(curve) if abs(score - curve[-1]) > SETTLED)
    print(f"  FISTA oscillates, and stays that near only from step {last + 2}")
    others = {"basis=auto": AdaptiveMRF((512, 512), "auto")} | {
        name: UnrolledAdaptiveMRF.from_pretrained(name, (512, 512)) for name in WEIGHTS_SHIPPED
    }
    for label, other in others.items():
        score, time = (
            float(psnr(other(y, operator), image)),
            seconds(partial(other, y, operator), 1),
        )
        print(f"  {label}: {score:.2f} dB in {time:.2f} s")


def cost(basis: str, side: int) -> tuple[float, float]:
    """Return the seconds for a step once warm, and the peak of memory above the imports in GB."""
    imported = peak_gigabytes()
    _, y, operator = problem("camera", side)
    model, steps = AdaptiveMRF((side, side), basis), []
    time = seconds(lambda: steps.append(int(model.solve(y, operator).iterations)), 2)
    return time / steps[0], peak_gigabytes() - imported


if __name__ == "__main__":
    parser(__doc__, data=False).parse_args()
    describe_machine()
    for basis in "auto", "db4":
        small, large = in_new_process(cost, basis, 256), in_new_process(cost, basis, 1024)
        growth = large[0] / small[0]
        report(f"{basis}: time for a step, 1024² against 256²", growth, 24, "×", at_most=True)
        report(f"{basis}: memory at 1024²", large[1], 2, "GB", at_most=True)
    for photograph in TARGETS:
        against_fista(photograph)
