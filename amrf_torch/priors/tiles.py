"""Work on a large image's windows in tiles, whose coefficients stay in a CPU's cache."""

from collections.abc import Callable

import torch
from torch import Tensor

from amrf_torch._tracing import is_compiling
from amrf_torch.priors.frames import Frame, Windows

# A tile's height and width. Smaller ones lose more to their margins and to the calls.
HEIGHT, WIDTH = 128, 256
# A tile may always be this many windows long, so that its margins stay a small part of it.
WINDOWS = 8


def in_tiles(function: Callable[..., Tensor], frame: Frame, *images: Tensor) -> Tensor:
    """Return `function(frame, *images)`. Off the CPU it runs whole, since launches cost more there.

    The images and the result are signals or values on nodes. A value of the result may depend on
    the windows that hold it and on their neighbours, which all lie within one window of it.
    """
    if not (isinstance(frame, Windows) and images[0].is_cpu) or is_compiling():
        return function(frame, *images)
    height, width = sides = frame.sides[-2:]
    # The tiles of a narrow image are longer, to keep their area.
    longest = HEIGHT * WIDTH // min(width, WIDTH), HEIGHT * WIDTH // min(height, HEIGHT)
    down, across = map(_cuts, sides, frame.windows[-2:], longest)
    if len(down) == len(across) == 1:
        return function(frame, *images)
    planes, strips = [image.reshape(len(image), -1, *sides) for image in images], []
    for rows, own_rows in down:
        tiles = []
        for columns, own_columns in across:
            parts = [values[..., rows, columns] for values in planes]
            size = parts[0].shape[-2:]
            result = function(frame.resized(*size), *map(_laid_out, parts, images))
            tiles.append(result.reshape(len(result), -1, *size)[..., own_rows, own_columns])
        strips.append(torch.cat(tiles, -1))
    return _laid_out(torch.cat(strips, -2), result)


def _cuts(side: int, window: int, longest: int) -> list[tuple[slice, slice]]:
    """Cut an axis into about equal pieces of whole windows, with a margin of one on each side.

    Returns:
        each piece with its margins, and the piece within that.
    """
    count = -(-side // max(longest, WINDOWS * window))
    step = window * -(-side // (count * window))
    cuts = []
    for start in range(0, side, step):
        margin = min(start, window)
        cuts.append((slice(start - margin, start + step + window), slice(margin, margin + step)))
    return cuts


def _laid_out(planes: Tensor, like: Tensor) -> Tensor:
    """Return `(batch, planes, height, width)` as a signal or as values on nodes, as `like` is."""
    if like.ndim == 3:
        return planes.reshape(*like.shape[:2], -1)
    return planes.reshape(*like.shape[:3], -1, planes.shape[-1])
