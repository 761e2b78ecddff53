"""A measured sinogram of a tooth. The spread in its flat dentine shows what an estimate invents."""

import numpy as np
import torch
from scipy import ndimage
from skimage.transform import iradon

from amrf_torch import AdaptiveMRF
from amrf_torch.operators import Radon
from benchmarks.common import parser, require

BINNING, SIDE = 4, 112
# Dentine is within this of this share of the peak of filtered back-projection.
MARGIN, DENTINE = 0.1, 0.53


@torch.no_grad()
def main() -> None:
    """Print each image's standard deviation there, over its mean."""
    with np.load(require(parser(__doc__).parse_args().data / "real" / "tooth.npz")) as data:
        angles, centre = data["angles"], (float(data["centre"]) + 0.5) / BINNING - 0.5
        y = data["sinogram"].reshape(len(angles), -1, BINNING).mean(2)
    centred = ndimage.shift(y, (0, y.shape[1] // 2 - centre), mode="nearest")
    plain = iradon(centred.T, angles, SIDE, circle=False)
    flat = ndimage.binary_erosion(abs(plain / plain.max() - DENTINE) < MARGIN, iterations=2)
    A = Radon((SIDE, SIDE), angles, detectors=y.shape[1], centre=centre)
    images, model = {"filtered back-projection": plain}, AdaptiveMRF(A.shape, "auto")
    for noise in "white", None:
        images[f"noise={noise!r}"] = model.solve(y, A, noise=noise).signal.numpy()
    for name, image in images.items():
        print(f"{name}: {image[flat].std() / image[flat].mean():.1%}")


if __name__ == "__main__":
    main()
