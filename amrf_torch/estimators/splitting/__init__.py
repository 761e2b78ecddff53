"""Splitting, for compressible signals and any operator."""

from amrf_torch.estimators.splitting.estimator import Splitting

__all__ = ["Splitting"]
