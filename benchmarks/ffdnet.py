"""FFDNet (Zhang, Zuo and Zhang) for grey images with even sides, from its published weights."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, pixel_shuffle, pixel_unshuffle

# The weights expect the four pixels of a 2 × 2 block in MATLAB's order.
COLUMN_MAJOR = [0, 2, 1, 3]


class FFDNet:
    """A denoiser of `(batch, 1, height, width)` in [0, 1]. docs/data.md describes the file."""

    def __init__(self, path: Path) -> None:
        with np.load(path) as file:
            self.layers = [
                (torch.tensor(file[f"w{k}"]).float(), torch.tensor(file[f"b{k}"]).float())
                for k in range(len(file) // 2)
            ]

    def __call__(self, image: Tensor, sigma: Tensor) -> Tensor:
        hidden = pixel_unshuffle(image, 2)[:, COLUMN_MAJOR]
        hidden = torch.cat([hidden, sigma.reshape(-1, 1, 1, 1).expand_as(hidden[:, :1])], 1)
        for weight, bias in self.layers[:-1]:
            hidden = conv2d(hidden, weight, bias, padding=1).relu()
        return pixel_shuffle(conv2d(hidden, *self.layers[-1], padding=1)[:, COLUMN_MAJOR], 2)
