"""The photographs under the instruments. No shipped weights were trained on them."""

from pathlib import Path

import torch
from skimage import color, data, transform
from torch import Tensor

from amrf_torch.data import load_images
from benchmarks.common import require

# These install with scikit-image. Its other photographs may need a download.
INSTALLED = ("astronaut", "chelsea", "coffee", "rocket")


def installed(side: int) -> Tensor:
    """Return the central square of four photographs in grey, shrunk to `(4, side, side)`."""
    grey = (color.rgb2gray(getattr(data, name)()) for name in INSTALLED)
    squares = (_centre(torch.tensor(image), min(image.shape)).numpy() for image in grey)
    small = (transform.resize(image, (side, side), anti_aliasing=True) for image in squares)
    return torch.stack([torch.tensor(image).float() for image in small])


def bsd400(folder: Path, side: int) -> Tensor:
    """Return central crops of the first four `val` photographs, on which the targets are set."""
    return _centre(load_images(require(folder / "bsd400.npz"), split="val", count=4), side)


def _centre(images: Tensor, side: int) -> Tensor:
    top, left = ((size - side) // 2 for size in images.shape[-2:])
    return images[..., top : top + side, left : left + side].contiguous()
