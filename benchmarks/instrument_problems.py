"""Ten instruments, each a function from real images `(batch, n, n)` to real rows `(batch, M)`."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from amrf_torch.operators import FunctionOperator

Map = Callable[[Tensor], Tensor]

SNRS = (40, 25)
# A blur's kernel reaches this far from its centre.
REACH = 6


def _largest(score: Tensor, share: float) -> Tensor:
    return score.flatten().topk(round(share * score.numel())).indices


def _pixels(kept: Tensor, x: Tensor) -> Tensor:
    return x.flatten(1)[:, kept]


def _fourier(kept: Tensor, x: Tensor) -> Tensor:
    return torch.view_as_real(_pixels(kept, torch.fft.fft2(x, norm="ortho"))).flatten(1)


def _blur(n: int, kernel: Tensor, stride: int = 1) -> Map:
    """Zeros lie beyond the border, so the blur is not diagonal in the DFT."""
    size, inner = (n + 16, n + 16), slice(REACH, n + REACH, stride)
    response = torch.fft.rfft2(kernel / kernel.sum(), size)

    def forward(x: Tensor) -> Tensor:
        whole = torch.fft.irfft2(torch.fft.rfft2(x, size) * response, size)
        return whole[:, inner, inner].flatten(1)

    return forward


def _gaussian(width: float) -> Tensor:
    line = (-0.5 * (torch.arange(-REACH, REACH + 1.0) / width) ** 2).exp()
    return line[:, None] * line


def _streak() -> Tensor:
    rows, kernel = torch.arange(2 * REACH + 1), torch.zeros(2 * REACH + 1, 2 * REACH + 1)
    kernel[rows, (REACH + 3 * torch.sin(rows / 2.5)).round().long()] = 1
    return kernel


def _walsh(n: int) -> Tensor:
    """Return the orthonormal Hadamard matrix, with its rows in the order of sequency."""
    matrix = torch.ones(1, 1)
    while len(matrix) < n:
        matrix = torch.kron(torch.tensor([[1.0, 1], [1, -1]]) / 2**0.5, matrix)
    return matrix[(matrix[:, 1:] * matrix[:, :-1] < 0).sum(1).argsort()]


def _tomography(n: int, views: int) -> Map:
    wide = math.ceil(n * 2**0.5)
    angles = (torch.arange(views) * math.pi / views)[:, None, None]
    along = (torch.arange(wide) - (wide - 1) / 2) / (n / 2)
    u, v, cos, sin = along[:, None], along, angles.cos(), angles.sin()
    rays = torch.stack([u * cos - v * sin, u * sin + v * cos], -1).reshape(1, -1, wide, 2)
    return lambda x: grid_sample(x[None], rays, align_corners=False)[0].sum(-1) / n


def instruments(n: int = 128, seed: int = 0) -> dict[str, Map]:
    """Return the instruments for n × n images. n is a power of two."""
    generator = torch.Generator().manual_seed(seed)
    permutation = partial(torch.randperm, n * n, generator=generator)
    frequency, order, walsh = torch.fft.fftfreq(n), torch.arange(1.0, n + 1), _walsh(n)
    radius = (frequency[:, None] ** 2 + frequency**2).sqrt()

    # The order of these draws is part of the protocol.
    signs = torch.randint(2, (n * n,), generator=generator) * 2.0 - 1
    shuffle, quarter, half, fifth = (permutation()[: n * n // k] for k in (1, 4, 2, 5))
    centre = _largest(torch.rand(n, n, generator=generator) / (radius + 0.01) ** 1.5, 0.15)
    lines = _largest(torch.rand(n, generator=generator) / (frequency.abs() + 0.01), 0.25)
    coarse = _largest(-(order[:, None] + order), 0.15)

    def scrambled(x: Tensor) -> Tensor:
        return _pixels(quarter, walsh @ (x.flatten(1) * signs)[:, shuffle].view_as(x) @ walsh.T)

    return {
        "scrambled Hadamard 25%": scrambled,
        "single pixel, low sequency 15%": lambda x: _pixels(coarse, walsh @ x @ walsh.T),
        "pixels 50%": partial(_pixels, half),
        "pixels 20%": partial(_pixels, fifth),
        "Fourier, variable density 15%": partial(_fourier, centre),
        "Fourier, lines 25%": partial(_fourier, (lines[:, None] * n + torch.arange(n)).flatten()),
        "Gaussian blur": _blur(n, _gaussian(1.6)),
        "motion blur": _blur(n, _streak()),
        "half resolution": _blur(n, _gaussian(1.0), 2),
        "CT, 30 views": _tomography(n, 30),
    }


def adjoint(forward: Map, shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> Map:
    """Return the exact adjoint, by automatic differentiation."""

    def transposed(y: Tensor) -> Tensor:
        with torch.enable_grad():
            x = torch.zeros(len(y), *shape, dtype=dtype, requires_grad=True)
            return torch.autograd.grad(forward(x), x, y, create_graph=y.requires_grad)[0]

    return transposed


def as_operator(forward: Map, n: int) -> FunctionOperator:
    """Return an instrument as a model gets it: two functions, and no word of its kind."""
    rows = forward(torch.zeros(1, n, n)).shape[1]
    return FunctionOperator(forward, adjoint(forward, (n, n)), (n, n), rows)


def measure(forward: Map, x: Tensor, snr_db: float, seed: int = 1) -> Tensor:
    """Return the measurements with white noise, at this SNR for each image."""
    clean = forward(x)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))
    return clean + noise * clean.square().mean(1, keepdim=True).sqrt() * 10 ** (-snr_db / 20)
