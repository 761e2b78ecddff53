"""Parallel-beam tomography."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import scipy

from amrf_torch._tensors import Array, as_tensor, check_finite, check_shape
from amrf_torch.operators.sparse import SparseOperator


class Radon(SparseOperator):
    """Line integrals through an image, in the geometry of `skimage.transform.radon`.

    y is the sinogram `(views, detectors)`, flattened. Pixels and detectors are one unit wide. The
    image turns about its pixel `(height // 2, width // 2)`, and at 0° each detector sums a column.
    The sparse matrix and its transpose take about 30 bytes for each pixel in each view.

    Args:
        angles: in degrees, or a number of views to spread evenly over 180°.
        detectors: by default, enough to see the whole image from every side.
        centre: the detector that the axis of rotation falls on, by default `detectors // 2`.
            It may be a fraction.
    """

    def __init__(
        self,
        shape: Sequence[int],
        angles: int | Array | Sequence[float],
        *,
        detectors: int | None = None,
        centre: float | None = None,
    ) -> None:
        shape = check_shape(shape)
        if len(shape) != 2:
            raise ValueError(f"shape must be (height, width), got {shape}. Pass slices as a batch.")
        if isinstance(angles, Integral):
            angles = np.linspace(0, 180, max(int(angles), 0), endpoint=False)
        degrees = as_tensor(np.array(angles) if isinstance(angles, Sequence) else angles, "angles")
        check_finite(degrees, "angles")
        detectors = math.ceil(math.sqrt(2) * max(shape)) if detectors is None else detectors
        if degrees.ndim != 1 or len(degrees) == 0 or detectors < 1:
            raise ValueError(
                f"Expected a list of angles and at least one detector, got angles of shape "
                f"{tuple(degrees.shape)} and {detectors} detectors."
            )
        centre = detectors // 2 if centre is None else centre
        views = (view_weights(shape, math.radians(a), detectors, centre) for a in degrees.tolist())
        super().__init__(scipy.sparse.vstack(list(views), format="csr"), shape)
        self.angles, self.centre = degrees, centre
        self.output_shape = (len(degrees), detectors)


def view_weights(
    shape: tuple[int, ...], angle: float, detectors: int, centre: float
) -> "scipy.sparse.csr_array":
    """Return one view's `(detectors, pixels)` weights, by Joseph's method.

    A ray interpolates linearly between two pixels in each row or column that it crosses. So a
    pixel's shadow is a triangle of area 1, which reaches at most two detectors.
    """
    height, width = shape
    right, up = np.arange(width) - width // 2, height // 2 - np.arange(height)[:, None]
    shadow = (centre + right * math.cos(angle) + up * math.sin(angle)).ravel()
    reach = max(abs(math.cos(angle)), abs(math.sin(angle)))
    rays = np.floor(shadow) + np.array([[0], [1]])
    weights = ((reach - abs(rays - shadow)) / reach**2).astype(np.float32)
    pixels = np.broadcast_to(np.arange(shadow.size, dtype=np.int32), rays.shape)
    hit = (weights > 0) & (rays >= 0) & (rays < detectors)
    places = rays[hit].astype(np.int32), pixels[hit]
    return scipy.sparse.csr_array((weights[hit], places), shape=(detectors, shadow.size))
