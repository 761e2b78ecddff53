"""Where a Fourier mask has frequency 0: first, as the FFT returns it, or in the middle."""

import math
import warnings
from typing import Literal

import torch
from torch import Tensor

Centred = bool | Literal["spectrum"] | None

# Standard deviations by which the middle of a mask must be denser than lines drawn at random.
_SUSPICIOUS = 3.5


def fourier(values: Tensor, axes: tuple[int, ...], centred: Centred, *, inverse: bool) -> Tensor:
    """Return the orthonormal DFT, with frequency 0 first. `centred` says where place 0 is."""
    shift = bool(centred) and centred != "spectrum"
    if inverse:
        values = torch.fft.ifftn(values, dim=axes, norm="ortho")
        return torch.fft.fftshift(values, axes) if shift else values
    values = torch.fft.ifftshift(values, axes) if shift else values
    return torch.fft.fftn(values, dim=axes, norm="ortho")


def spectrum_rows(mask: Tensor, axes: tuple[int, ...], centred: Centred) -> Tensor:
    """Return where the entries that a mask keeps lie in the flat result of `fourier`."""
    if centred not in (None, False, True, "spectrum"):
        raise ValueError(f"centred must be True, False or 'spectrum', got {centred!r}.")
    if centred is None and any(_peaks_in_the_middle(mask, axis) for axis in axes):
        warnings.warn(
            "The mask is densest in its middle, but frequency 0 is taken to be its first entry. "
            "Pass centred=True if y is fftshift(fft2(ifftshift(x)))[mask], as in MRI, "
            "centred='spectrum' if it is fftshift(fft2(x))[mask], or centred=False if the mask "
            "is meant to favour high frequencies.",
            stacklevel=3,
        )
    places = torch.arange(mask.numel(), device=mask.device).reshape(mask.shape)
    return (torch.fft.fftshift(places, axes) if centred else places)[mask]


def _peaks_in_the_middle(mask: Tensor, axis: int) -> bool:
    """Tell whether some band about the middle is denser than chance, and than the ends."""
    length = mask.shape[axis]
    density = mask.cpu().movedim(axis, 0).reshape(length, -1).double().mean(1)
    density = density - density.mean()
    for reach in range(1, length // 4 + 1):
        band = slice(length // 2 - reach, length // 2 + reach + 1)
        middle, ends = density[band].sum(), density.roll(length // 2)[band].sum()
        count = 2 * reach + 1
        chance = density.std() * math.sqrt(count * (1 - count / length))
        if middle > max(_SUSPICIOUS * chance, ends):
            return True
    return False
