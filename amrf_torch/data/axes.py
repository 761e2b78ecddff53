"""Which axes of a stored array are the count, the channels, the height and the width."""

import logging

import numpy as np

from amrf_torch.data.pixels import CHANNEL_COUNTS

SIGNALS = ("L", "NL", "LN")
MIN_SIDE = 8  # a narrower last axis beside two that are wider is no image's width
# One reading of a stack is preferred if its images are this much closer to a square.
SQUARER = 2
OPTION = "--axes (--data.axes in train, axes= in Python)"

_log = logging.getLogger(__name__)


def guess_axes(shape: tuple[int, ...], source: str, *, matlab: bool, colour: bool) -> str:
    """Return the likely order, such as "NHW", and warn where another is likely too."""
    if len(shape) < 2:
        return "L"
    if len(shape) == 4:
        orders = [a for a in ("NCHW", "HWCN", "NHWC") if shape[a.index("C")] in CHANNEL_COUNTS]
        if orders:
            return orders[0]
    if len(shape) > 3:
        raise ValueError(
            f"{source} holds an array of shape {shape}; expected (count, N), (count, H, W), "
            "(count, 3, H, W), (count, H, W, 3) or (H, W, 3, count)"
        )
    axes, other = ("NL", "HW") if len(shape) == 2 else _three_axes(shape, matlab, colour)
    if other:
        _log.warning(
            "%s has shape %s, and is taken as %s. For %s, give %s as %s.",
            *(source, shape, _describe(axes, shape), _describe(other, shape), other, OPTION),
        )
    return axes


def arrange(array: np.ndarray, axes: str, source: str) -> np.ndarray:
    """Return `(count, C, H, W)` or `(count, N)`."""
    axes = axes.upper()
    is_image = {"H", "W"} <= set(axes) <= set("NCHW") and len(set(axes)) == len(axes)
    if not (is_image or axes in SIGNALS):
        raise ValueError(
            f"axes must order H, W and perhaps N (the count) and C (the channels), as in HWN, or "
            f"be NL or LN for 1-D signals; got {axes!r}"
        )
    array = np.atleast_1d(array)
    if (
        len(axes) != array.ndim
        or "C" in axes
        and array.shape[axes.index("C")] not in CHANNEL_COUNTS
    ):
        raise ValueError(
            f"{source} has shape {array.shape}, which does not fit the axes {axes}; give a letter "
            "for each axis, with C at one of size 1 or 3"
        )
    wanted = "NCHW" if is_image else "NL"
    axes += "".join(letter for letter in wanted if letter not in axes)
    array = array.reshape(*array.shape, *[1] * (len(axes) - array.ndim))
    return array.transpose([axes.index(letter) for letter in wanted])


def _three_axes(shape: tuple[int, ...], matlab: bool, colour: bool) -> tuple[str, str | None]:
    """Return the likely order, and another if there is doubt."""
    first, middle, last = shape
    if last == 3 < min(first, middle):
        return "HWC", "HWN"
    if last < MIN_SIDE <= min(first, middle) and last != middle:
        return "HWN", "NHW"
    if first == 3 and colour:
        return "NHW", "CHW"
    if middle == last != first:
        return "NHW", None
    count_last = first == middle != last or SQUARER * _aspect(first, middle) <= _aspect(
        middle, last
    )
    if matlab and count_last:
        return "HWN", "NHW"
    return "NHW", "HWN" if count_last or matlab else None


def _aspect(height: int, width: int) -> float:
    return max(height, width) / min(height, width)


def _describe(axes: str, shape: tuple[int, ...]) -> str:
    size = dict(zip(axes, shape, strict=True))
    if "L" in size:
        return f"{size['N']} 1-D signal(s), one in each row"
    return f"{size.get('N', 1)} {'colour ' * ('C' in size)}image(s) of {size['H']}x{size['W']}"
