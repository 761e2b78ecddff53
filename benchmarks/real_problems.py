"""Eight problems on public data, three of them really measured. No constant is chosen on them.

docs/data.md describes the files.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, fft

from amrf_torch.operators import FunctionOperator
from benchmarks.common import require
from benchmarks.instrument_problems import Map, adjoint

Arrays = dict[str, Tensor]


@dataclass(frozen=True)
class Real:
    """An instrument, its measurements, and the score of an estimate in dB."""

    name: str
    shape: tuple[int, ...]
    forward: Map
    y: Tensor
    score: Callable[[Tensor], float]
    complex_signal: bool = False

    def operator(self) -> FunctionOperator:
        """Return the instrument as a model gets it."""
        dtype = torch.complex64 if self.complex_signal else torch.float32
        back = adjoint(self.forward, self.shape, dtype)
        return FunctionOperator(self.forward, back, self.shape, self.y.shape[1])


def mean_snr(found: Tensor, wanted: Tensor) -> float:
    """Return the mean over the samples, in dB."""
    ratio = wanted.flatten(1).norm(dim=1) / (found - wanted).flatten(1).norm(dim=1)
    return float(20 * ratio.log10().mean())


def _psnr(found: Tensor, wanted: Tensor) -> float:
    return float(-10 * (found.clamp(0, 1) - wanted).square().flatten(-2).mean(-1).log10().mean())


def block_camera(data: Arrays) -> Real:
    """99 rows of each 33 × 33 block are given, and the score is the SNR on 10 more."""
    given, withheld = data["phi"].split(99)
    y, unseen = (part.flatten(1) for part in data["y"].split(99, -1))

    def rows(x: Tensor, phi: Tensor = given) -> Tensor:
        return (x.unfold(1, 33, 33).unfold(2, 33, 33).flatten(-2) @ phi.T).flatten(1)

    return Real("block camera", (264, 264), rows, y, lambda x: mean_snr(rows(x, withheld), unseen))


def single_pixel(data: Arrays) -> Real:
    """A quarter of the Haar patterns, scored against the image from all of them."""
    truth = data["full_scan"].clamp(0, 1)

    def forward(x: Tensor) -> Tensor:
        return x.flatten(1) @ data["patterns"].T

    return Real("single pixel", (64, 64), forward, data["y"][None], lambda x: _psnr(x, truth))


def eight_coils(data: Arrays) -> Real:
    """k-space with ESPIRiT maps. The score is the SNR on withheld samples."""
    maps = torch.view_as_complex(data["maps"].float())
    y, unseen = (data["kspace"][:, data[part]].view(1, -1) for part in ("used", "withheld"))

    def samples(x: Tensor, part: str = "used") -> Tensor:
        coils = fft.ifftshift(x[:, None] * maps, (-2, -1))
        return fft.fftshift(fft.fft2(coils, norm="ortho"), (-2, -1))[..., data[part]].flatten(1)

    def score(x: Tensor) -> float:
        return mean_snr(samples(x, "withheld"), unseen)

    return Real("eight coils", (230, 180), samples, y, score, complex_signal=True)


def brain(data: Arrays, percent: int) -> Real:
    """Images under a radial Fourier mask."""
    truth, mask = data["images"] / 255, data[f"mask_{percent}"]

    def forward(x: Tensor) -> Tensor:
        return torch.view_as_real(fft.fft2(x, norm="ortho")[:, mask]).flatten(1)

    return Real(f"brain {percent}%", (256, 256), forward, forward(truth), lambda x: _psnr(x, truth))


def ecg(data: Arrays) -> Real:
    """Windows under a sparse binary matrix, scored without their means."""
    truth, phi = data["millivolts"], data["phi"].float()
    mean = truth.mean(1, keepdim=True)

    def score(x: Tensor) -> float:
        return mean_snr(x - mean, truth - mean)

    return Real("ECG", (512,), lambda x: x @ phi.T, truth @ phi.T, score)


def seismic(data: Arrays) -> Real:
    """Half of the traces are given, and the score is the SNR on the others."""
    truth = data["gather"][None]
    kept, lost = torch.tensor(np.random.default_rng(0).permutation(60)).split(30)

    def traces(x: Tensor, which: Tensor = kept) -> Tensor:
        return x[:, which].flatten(1)

    def score(x: Tensor) -> float:
        return mean_snr(traces(x, lost), traces(truth, lost))

    return Real("seismic", (60, 512), traces, traces(truth), score)


def video(data: Arrays) -> Real:
    """Eight frames, each under its own mask, summed into one snapshot."""
    truth = data["frames"][None] / 255

    def forward(x: Tensor) -> Tensor:
        return (x * data["masks"]).sum(1).flatten(1)

    return Real("video", (8, 128, 128), forward, forward(truth), lambda x: _psnr(x, truth))


def problems(folder: Path) -> Iterator[Real]:
    """Yield the problems, from the files in `real/` of this folder."""

    def load(name: str) -> Arrays:
        with np.load(require(folder / "real" / f"{name}.npz")) as archive:
            return {key: torch.tensor(values) for key, values in archive.items()}

    yield from (make(load(make.__name__)) for make in (block_camera, single_pixel, eight_coils))
    yield from (brain(load("brain"), percent) for percent in (10, 20))
    yield from (make(load(make.__name__)) for make in (ecg, seismic, video))
