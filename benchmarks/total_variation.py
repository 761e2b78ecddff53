"""Total variation under any operator: the peer on the instruments."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from amrf_torch.evaluation import psnr
from benchmarks.instrument_problems import Map, adjoint

POWER_STEPS, DUAL_STEPS = 20, 5
# The weight is 2 to a power in this range. The search starts at the usual best.
POWERS, FIRST_POWER = range(-19, 0), -9


def _gradient(x: Tensor) -> Tensor:
    return torch.stack([x.diff(dim=1, append=x[:, -1:]), x.diff(dim=2, append=x[:, :, -1:])])


def _divergence(field: Tensor) -> Tensor:
    return pad(field[0], (0, 0, 1, 0)).diff(dim=1) + pad(field[1], (1, 0)).diff(dim=2)


def total_variation(forward: Map, y: Tensor, n: int, weight: float, steps: int = 400) -> Tensor:
    """Minimise ½‖Ax − y‖²/‖A‖² + weight · TV(x) by FISTA, with warm dual steps in each prox."""
    back = adjoint(forward, (n, n))
    probe = torch.rand(1, n, n, generator=torch.Generator().manual_seed(0))
    for _ in range(POWER_STEPS):
        probe = back(forward(probe / probe.norm()))
    lipschitz = 1.02 * probe.norm()  # the power method comes from below
    x = ahead = torch.zeros(len(y), n, n)
    dual = torch.zeros(2, len(y), n, n)
    for step in range(steps):
        target = ahead - back(forward(ahead) - y) / lipschitz
        for _ in range(DUAL_STEPS):
            dual = dual + _gradient(target + _divergence(dual)) / 8
            dual = dual / (torch.hypot(dual[0], dual[1]) / weight).clamp_min(1)
        x, last = target + _divergence(dual), x
        ahead = x + step / (step + 3) * (x - last)
    return x


def tuned_psnr(forward: Map, y: Tensor, truth: Tensor) -> float:
    """Return the mean PSNR at the best weight. The search sees the truth, as no user can."""
    scores: dict[int, float] = {}
    best = FIRST_POWER
    while untried := [k for k in (best - 1, best, best + 1) if k in POWERS and k not in scores]:
        for power in untried:
            estimate = total_variation(forward, y, truth.shape[-1], 2.0**power)
            scores[power] = float(psnr(estimate, truth).mean())
        best = max(scores, key=scores.__getitem__)
    return scores[best]
