"""Principal components of training signals."""

from typing import Any

import torch
from torch import Tensor

from amrf_torch._products import times
from amrf_torch._storage import PathLike, load_record, save_record
from amrf_torch._tensors import Array, as_tensor, cast, check_finite
from amrf_torch.bases.base import Basis
from amrf_torch.bases.dct import DCTBasis, dct_frequency, half_octave_bands
from amrf_torch.mrf.bands import Bands

_FORMAT, _VERSION = "pca-basis", 1
# The basis is an N × N matrix, and fitting it takes N³ operations.
MAX_SIZE = 8192
# Eigenvalues below this fraction of the largest are rounding errors.
_RANK_TOLERANCE = 1e-12
# About k² components of an image lie below the frequency k.
_RANK_TO_FREQUENCY = 0.6


class PCABasis(Basis):
    """N orthonormal vectors in order of falling variance, on which the MRF is a chain.

    `analyse` and `synthesise` are linear. The models recover the signal's difference from `mean`.

    Args:
        components: `(N, N)`, one vector in each row.
        mean: the mean signal, which also gives the shape.
    """

    components: Tensor
    mean: Tensor

    def __init__(self, components: Tensor, mean: Tensor) -> None:
        super().__init__(mean.shape)
        if components.shape != (self.size, self.size):
            raise ValueError(
                f"components has shape {tuple(components.shape)}, expected "
                f"{(self.size, self.size)} for a mean of shape {self.shape}."
            )
        self.register_buffer("components", components)
        self.register_buffer("mean", mean)
        self.layout = (1, 1, self.size)
        rank = dct_frequency(1, self.size)
        self.bands = Bands(half_octave_bands(rank).labels, rank**_RANK_TO_FREQUENCY)

    @classmethod
    def fit(cls, images: Array) -> "PCABasis":
        """Fit real signals `(count, *shape)`.

        Fewer than N signals leave directions unseen. These are filled in from smooth to rough.
        """
        data = as_tensor(images, "images").detach().cpu()
        if not 2 <= data.ndim <= 4 or len(data) < 2 or data.is_complex():
            raise ValueError(
                f"images has shape {tuple(data.shape)} and type {data.dtype}, expected at least "
                "two real signals, (count, *shape)."
            )
        if data[0].numel() > MAX_SIZE:
            raise ValueError(
                f"PCA of signals with {data[0].numel()} values exceeds the limit of {MAX_SIZE}. "
                "Use a wavelet or the DCT, or smaller images."
            )
        check_finite(data, "images")
        mean = data.double().mean(0)
        centred = (data - mean).flatten(1)
        variances, vectors = torch.linalg.eigh(centred.T @ centred)
        seen = variances > _RANK_TOLERANCE * variances[-1]
        unseen = vectors[:, ~seen].T
        dct = DCTBasis(mean.shape)
        smooth = dct.analyse(unseen.reshape(-1, *mean.shape)).reshape(-1, *dct.layout)
        smooth = (smooth / dct_frequency(*dct.layout[1:])).flatten(1)
        unseen = torch.linalg.eigh(smooth @ smooth.T).eigenvectors.T @ unseen
        return cls(torch.cat([unseen, vectors[:, seen].T]).flip(0), mean)

    def _analyse(self, signal: Tensor) -> Tensor:
        return times(signal, cast(self.components, signal).T)

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        return times(coefficients, cast(self.components, coefficients))

    def centre(self, like: Tensor) -> Tensor:
        return cast(self.mean, like).flatten()

    def to_record(self) -> dict[str, Any]:
        """Return the constructor's arguments, for a stored file."""
        return {"components": self.components.cpu(), "mean": self.mean.cpu()}

    def save(self, path: PathLike) -> None:
        """Write the basis to a file that `load` reads."""
        save_record(path, _FORMAT, _VERSION, self.to_record())

    @classmethod
    def load(cls, path: PathLike) -> "PCABasis":
        """Read a file written by `save`."""
        record = load_record(path, _FORMAT, _VERSION)
        return cls(record["components"], record["mean"])
