"""The usual methods for clustered signals, each with the setting that is best on the truth.

The two kinds of sparse Bayesian learning (SBL) are also told the noise variance.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor
from torch.nn.functional import pad

from amrf_torch.operators import AlongAxis
from benchmarks.clustered_problems import DRAWS, Clustered
from benchmarks.total_variation import total_variation

Neighbours = Callable[[Tensor], Tensor]

# SBL overfits if it runs on, so it stops at the last of these steps at which its score still rose.
STOPS = (3, 6, 12, 20, 30, 45, 70, 100, 150)
NOISE_FACTORS, BETAS, TV_POWERS = (1, 4), (0.2, 1.0), (-12, -11, -10, -9)


def _as_lines(problem: Clustered) -> tuple[Tensor, Tensor, Tensor]:
    """Return A `(M, N)`, Y `(lines, M, snapshots)` and the noise variance of each line."""
    x, y, A = problem.x, problem.y, problem.A
    joint = problem.options.get("joint", False)
    if isinstance(A, AlongAxis):
        A = A.matrix
    elif not isinstance(A, Tensor):
        A = A(torch.eye(x[0].numel()).reshape(-1, *x.shape[1:])).T
    if A.is_complex() and not x.is_complex():
        y = y.reshape(DRAWS, -1, len(A))
        A, y = torch.cat([A.real, A.imag]), torch.cat([y.real, y.imag], -1)
    Y = y.mT if joint else y.reshape(-1, len(A), 1)
    noise = Y - A @ (x.mT if joint else x.reshape(-1, A.shape[1], 1))
    variance = noise.abs().square().reshape(DRAWS, -1).mean(1).repeat_interleave(len(Y) // DRAWS)
    return A, Y, variance


def _neighbours(problem: Clustered) -> Neighbours:
    """Return the sum over each node's neighbours: on the graph, or along each axis."""
    if "graph" in problem.options:
        first, second = torch.as_tensor(problem.options["graph"])
        adjacency = torch.zeros(2 * problem.x.shape[-1:])
        adjacency[first, second] = adjacency[second, first] = 1
        return lambda values: values @ adjacency
    return on_grid(problem.x.shape)


def on_grid(shape: Sequence[int]) -> Neighbours:
    """Return the sum over the neighbours along each axis, for a batch of this shape."""

    def around(values: Tensor) -> Tensor:
        grid, total = values.reshape(shape), values.new_zeros(shape)
        for axis in range(1, grid.ndim):
            padded = pad(grid.movedim(axis, -1), (1, 1))
            total += (padded[..., :-2] + padded[..., 2:]).movedim(-1, axis)
        return total.reshape(values.shape)

    return around


def sbl(A: Tensor, Y: Tensor, noise: Tensor, around: Neighbours, beta: float) -> Iterator[Tensor]:
    """Yield each step's estimate: of M-SBL if β = 0, and otherwise of pattern-coupled SBL."""
    start = Y.abs().square().mean((1, 2)) * len(A) / A.abs().square().sum()
    gamma, ridge = start[:, None].expand(-1, A.shape[1]), noise[:, None, None] * torch.eye(len(A))
    while True:
        solved = torch.linalg.inv((A * gamma[:, None]) @ A.mH + ridge) @ A
        precision = (A.conj() * solved).real.sum(1).clamp_min(1e-30)
        X = gamma[..., None] * (solved.mH @ Y)
        yield X
        power = X.abs().square().mean(2)
        if beta:
            moment = power + (gamma - gamma**2 * precision).clamp_min(0)
            alpha = 1 / (moment + beta * around(moment) + 1e-9 * moment.max())
            gamma = 1 / (alpha + beta * around(alpha))
        else:
            gamma = (power / precision).sqrt() + 1e-9 * gamma.max()


def _peak(problem: Clustered, run: Iterator[Tensor]) -> float:
    """Return the score of a run of SBL that is stopped at its best."""
    best = -math.inf
    for step, X in enumerate(islice(run, max(STOPS)), 1):
        if step in STOPS:
            score = float(problem.snr(X.mT.reshape(problem.x.shape)).mean())
            if not score > best:
                break
            best = score
    return best


def best_peer(problem: Clustered) -> float:
    """Return the best mean recovery SNR of SBL, PC-SBL and, for a real square image, TV."""
    (A, Y, noise), around, x = _as_lines(problem), _neighbours(problem), problem.x
    runs = [sbl(A, Y, factor * noise, around, 0) for factor in NOISE_FACTORS]
    runs += [sbl(A, Y, noise, around, beta) for beta in BETAS]
    scores = [_peak(problem, run) for run in runs]
    if x.ndim == 3 and x.shape[1] == x.shape[2] and not x.is_complex():
        for power in TV_POWERS:
            found = total_variation(lambda z: z.flatten(1) @ A.T, Y[..., 0], x.shape[2], 2.0**power)
            scores.append(float(problem.snr(found).mean()))
    return max(scores)
