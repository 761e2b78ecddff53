"""Every linear physics of deepinv that builds without a download or a further package."""

from collections.abc import Callable
from typing import Any

import deepinv
import torch
from deepinv import physics as P
from torch import Tensor

from amrf_torch.data import load_images

COUNT, FRAMES = 2, 3


def catalogue(n: int) -> dict[str, Callable[[], tuple[Any, Tensor]]]:
    """Return, by name, functions that build a physics and two images of side n for it.

    They draw from torch's global generator. n is a power of two, at least 8.
    """
    photos = load_images("photos", count=2 * COUNT, size=n)
    grey, size = photos[:COUNT, None], (1, n, n)
    tint = photos[COUNT:, None] * torch.tensor([0.3, 0.0, -0.3])[:, None, None]
    colour = (0.7 * grey + tint + 0.15).clamp(0, 1)
    place = torch.linspace(-1, 1, n)
    phased = grey * torch.exp(0.5j * (place[:, None] + place))
    scan = torch.cat([phased.real, phased.imag], 1)
    movie = torch.stack([scan.roll(step, -1) for step in range(FRAMES)], 2)

    def bell(*widths: float) -> Tensor:
        lines = (-0.5 * (torch.arange(-2.0, 3) / torch.tensor(widths)[:, None]) ** 2).softmax(1)
        return (lines[:, :, None] * lines[:, None])[:, None]

    def lines(*batch: int) -> Tensor:
        kept = (torch.rand(*batch, 1, n) < 0.3) | (place.abs() < 0.2)
        return kept.float().expand(*batch, n, n).clone()

    def coils(count: int) -> Tensor:
        row, column = torch.randn(2, count, 4, 1, 1, dtype=torch.complex64)
        maps = torch.exp(0.7 * (row * place[:, None] + column * place))
        return maps / maps.norm(dim=1, keepdim=True)

    def inpainting(*batch: int) -> Any:
        return P.Inpainting(size, mask=(torch.rand(*batch, *size) < 0.5).float())

    def blur(*widths: float) -> Any:
        return P.Blur(bell(*widths), padding="reflect")

    def custom() -> Any:
        gains = torch.rand(COUNT, *size) * (torch.rand(COUNT, *size) < 0.6)
        return P.LinearPhysics(A=lambda x, **_: gains * x, A_adjoint=lambda y, **_: gains * y)

    def ultrasound() -> Any:
        elements = torch.stack([torch.linspace(-1e-3, 1e-3, 8), torch.zeros(8)], -1)
        return P.UltrasoundPlaneWave((n, n), torch.linspace(-0.3, 0.3, 3), elements, 256, 40e6)

    def shifted() -> Any:
        shift = deepinv.transform.Shift()
        return P.VirtualLinearPhysics(
            physics=inpainting(), transform=shift, g_params=shift.get_params(grey)
        )

    halves = torch.stack([1 + place, 1 - place])[None, None, :, None].expand(1, 1, 2, n, n) / 2
    tiles = bell(*[0.7, 1.0, 1.3] * 3).transpose(0, 1)[None]
    windows = torch.cartesian_prod(*[torch.tensor([-n // 4, 0, n // 4])] * 2)
    return {
        "Blur, valid": lambda: (P.Blur(bell(1)), grey),
        "Blur, a filter each": lambda: (blur(0.8, 1.5), grey),
        "BlurFFT": lambda: (P.BlurFFT((3, n, n), bell(1)), colour),
        "BlurFFT, a filter each": lambda: (P.BlurFFT(size, bell(0.8, 1.5)), grey),
        "SpaceVaryingBlur": lambda: (
            P.SpaceVaryingBlur(bell(0.7, 1.5).transpose(0, 1)[None], halves, "circular"),
            grey,
        ),
        "TiledSpaceVaryingBlur": lambda: (P.TiledSpaceVaryingBlur(tiles, n // 2, n // 4), grey),
        "Downsampling": lambda: (P.Downsampling(size, bell(1), 2), grey),
        "DownsamplingMatlab": lambda: (P.DownsamplingMatlab(2), grey),
        "Upsampling": lambda: (P.Upsampling((1, 2 * n, 2 * n), bell(1), 2), grey),
        "Denoising": lambda: (P.Denoising(), grey),
        "Inpainting": lambda: (inpainting(), grey),
        "Inpainting, a mask each": lambda: (inpainting(COUNT), grey),
        "Demosaicing": lambda: (P.Demosaicing((3, n, n)), colour),
        "Decolorize": lambda: (P.Decolorize(), colour),
        "Pansharpen": lambda: (P.Pansharpen((3, n, n), factor=2), colour),
        "CompressiveSpectralImaging": lambda: (P.CompressiveSpectralImaging((3, n, n)), colour),
        "HyperSpectralUnmixing": lambda: (P.HyperSpectralUnmixing(E=3, C=6), colour),
        "CompressedSensing": lambda: (P.CompressedSensing(n * n // 3, size), grey),
        "CompressedSensing, complex": lambda: (
            P.CompressedSensing(n * n // 3, size, dtype=torch.complex64),
            phased,
        ),
        "SinglePixelCamera": lambda: (P.SinglePixelCamera(n * n // 4, size), grey),
        "StructuredRandom": lambda: (P.StructuredRandom(size, (1, n * 3 // 4, n * 3 // 4)), grey),
        "MRI": lambda: (P.MRI(lines()), scan),
        "MRI, 3-D": lambda: (P.MRI(lines(1, 1, FRAMES), three_d=True), movie),
        "DynamicMRI": lambda: (P.DynamicMRI(lines(COUNT, 1, FRAMES)), movie),
        "SequentialMRI": lambda: (P.SequentialMRI(lines(COUNT, 1, FRAMES)), scan),
        "MultiCoilMRI": lambda: (P.MultiCoilMRI(lines(), coils(1)), scan),
        "MultiCoilMRI, maps each": lambda: (P.MultiCoilMRI(lines(COUNT, 1), coils(COUNT)), scan),
        "Tomography": lambda: (P.Tomography(n // 2, n, normalize=False), grey),
        "Tomography, inexact adjoint": lambda: (
            P.Tomography(n // 2, n, adjoint_via_backprop=False, normalize=False),
            grey,
        ),
        "Tomography, fan beam": lambda: (
            P.Tomography(n // 2, n, fan_beam=True, normalize=False),
            grey,
        ),
        "PtychographyLinearOperator": lambda: (
            P.PtychographyLinearOperator(
                size, (place[:, None] ** 2 + place**2 < 0.7)[None] * 1.0, windows
            ),
            phased,
        ),
        "UltrasoundPlaneWave": lambda: (ultrasound(), grey),
        "stack": lambda: (P.stack(blur(1.5), inpainting()), grey),
        "stack, a filter each": lambda: (P.stack(blur(0.8, 1.5), inpainting()), grey),
        "stack of MRI": lambda: (P.stack(P.MRI(lines()), P.MRI(lines().T)), scan),
        "compose": lambda: (P.compose(blur(0.8, 1.5), inpainting()), grey),
        "LinearPhysics, a closure each": lambda: (custom(), grey),
        "LinearPhysicsMultiScaler": lambda: (P.LinearPhysicsMultiScaler(blur(1), size), grey),
        "BlurMultiScaler": lambda: (P.BlurMultiScaler(blur(1), size), grey),
        "BlurFFTMultiScaler": lambda: (P.BlurFFTMultiScaler(P.BlurFFT(size, bell(1)), size), grey),
        "InpaintingMultiScaler": lambda: (
            P.InpaintingMultiScaler(inpainting(1), size, "bilinear", [2]),
            grey,
        ),
        "PhysicsCropper": lambda: (P.PhysicsCropper(P.Blur(bell(1), "circular"), (1, 1)), grey),
        "VirtualLinearPhysics": lambda: (shifted(), grey),
    }
