"""Moving test images away from the training images, by degrees. Degree 0 changes nothing."""

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, max_pool2d, pad

from amrf_torch._tensors import seeded

# Each change, and what its degree counts.
CHANGES = {
    "shift": "pixels down and right",
    "turn": "degrees",
    "thicken": "pixels added to a stroke",
    "discs": "share of the ink made into discs",
}
DISCS = 3


def check_change(change: str | None, degrees: list[float]) -> None:
    """Raise unless these are a change and its degrees, or neither."""
    if change is None and not degrees:
        return
    if change not in CHANGES or not degrees:
        raise ValueError(
            f"Expected a change, one of {', '.join(CHANGES)}, and its degrees; got {change!r} "
            f"and {degrees}."
        )
    if change == "discs" and not all(0 <= degree <= 1 for degree in degrees):
        raise ValueError(f"The degrees of discs are shares within [0, 1], got {degrees}.")
    if change != "discs" and not all(float(degree).is_integer() for degree in degrees):
        raise ValueError(f"The degrees of {change} are whole numbers, got {degrees}.")


def apply_change(images: Tensor, change: str, degree: float, seed: int) -> Tensor:
    """Change `(count, ..., H, W)`. Only "thicken" much alters the number of non-zeros."""
    if images.ndim < 3:
        raise ValueError(f"{change} changes images, and these are 1-D signals. Leave it out.")
    planes = images.reshape(-1, 1, *images.shape[-2:])
    if change == "shift":
        planes = planes.roll((int(degree), int(degree)), (-2, -1))
    elif change == "turn":
        planes = _turn(planes, degree)
    elif change == "thicken":
        steps, sign = abs(int(degree)), -1 if degree < 0 else 1
        border = (steps // 2, steps - steps // 2) * 2
        planes = sign * max_pool2d(sign * pad(planes, border), steps + 1, stride=1)
    else:
        planes = torch.stack([_to_discs(x, degree, seed + k) for k, (x,) in enumerate(planes)])
    return planes.reshape(images.shape)


def _turn(planes: Tensor, degrees: float) -> Tensor:
    """Take the nearest pixel, since interpolation would widen the support."""
    angle, aspect = torch.tensor(float(degrees)).deg2rad(), planes.shape[-2] / planes.shape[-1]
    cos, sin = float(angle.cos()), float(angle.sin())
    matrix = planes.new_tensor([[cos, -sin * aspect, 0], [sin / aspect, cos, 0]])
    grid = affine_grid(matrix.expand(len(planes), 2, 3), list(planes.shape), align_corners=False)
    return grid_sample(planes, grid, mode="nearest", align_corners=False)


def _to_discs(image: Tensor, share: float, seed: int) -> Tensor:
    """Take this share of the non-zeros from the top, and lay them out as discs at random places."""
    flat, ink = image.flatten().clone(), image.flatten().nonzero()[:, 0]
    moved = ink[: round(share * len(ink))]
    values = flat[moved].sort(descending=True).values
    flat[moved] = 0
    centres = torch.rand(DISCS, 2, **seeded(seed)) * torch.tensor(image.shape)
    distances = torch.cdist(torch.ones_like(image).nonzero().float(), centres).amin(1)
    flat[distances.masked_fill(flat != 0, torch.inf).argsort(stable=True)[: len(moved)]] = values
    return flat.reshape(image.shape)
