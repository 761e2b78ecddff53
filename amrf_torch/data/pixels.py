"""Scale, channels and size of images."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from amrf_torch.data.levels import choose_range

CHANNEL_COUNTS = (1, 3)
LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601, as in Pillow and MATLAB


def white_level(arrays: Iterable[np.ndarray], source: str) -> float:
    """Return the value that stands for white: 1, 255, 65535 or, failing those, the largest."""
    return choose_range(list(arrays), source, [])[1]


def to_unit(array: np.ndarray, white: float, black: float = 0.0) -> Tensor:
    """Return float32 pixels in [0, 1]."""
    pixels = torch.from_numpy(array.astype(np.float32, order="C"))
    return pixels.sub_(black).div_(white - black).clamp_(0, 1)


def set_channels(images: Tensor, *, colour: bool) -> Tensor:
    """Turn `(..., 1 or 3, H, W)` into `(..., 3, H, W)` for colour, or `(..., H, W)` for grey."""
    if images.shape[-3] == 1:
        return images.repeat_interleave(3, dim=-3) if colour else images.squeeze(-3)
    if colour:
        return images
    return (images * torch.tensor(LUMA).view(3, 1, 1)).sum(-3).clamp_(0, 1)


def largest_window(outer: tuple[int, int], size: tuple[int, int]) -> tuple[int, int]:
    """Return the largest height and width inside `outer` that have the proportions of `size`."""
    scale = min(outer[0] / size[0], outer[1] / size[1])
    return max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)


def resize(images: Tensor, size: tuple[int, int]) -> Tensor:
    """Bring `(..., H, W)` to `size` without stretching: crop about the centre, then resample."""
    height, width = images.shape[-2:]
    if (height, width) == size:
        return images
    rows, columns = largest_window((height, width), size)
    top, left = (height - rows) // 2, (width - columns) // 2
    planes = images[..., top : top + rows, left : left + columns].reshape(-1, 1, rows, columns)
    resampled = functional.interpolate(planes, size, mode="bilinear", antialias=True)
    return resampled.reshape(*images.shape[:-2], *size).clamp_(0, 1)
