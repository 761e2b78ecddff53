"""Orthonormal bases in which a signal is sparse."""

from amrf_torch.bases.base import Basis
from amrf_torch.bases.dct import DCTBasis
from amrf_torch.bases.local_dct import LocalDCTBasis
from amrf_torch.bases.pca import PCABasis
from amrf_torch.bases.wavelet import WaveletBasis

__all__ = ["Basis", "DCTBasis", "LocalDCTBasis", "PCABasis", "WaveletBasis"]
