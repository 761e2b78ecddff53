"""Compressive-sensing recovery with an adaptive Markov random field on the support."""

from amrf_torch._moved import keep_old_names
from amrf_torch.linear.cache import clear as clear_cache
from amrf_torch.models.adaptive import AdaptiveMRF
from amrf_torch.models.fixed import FixedMRF
from amrf_torch.models.recovery import ConvergenceWarning, Recovery, ReliabilityWarning, Snapshot
from amrf_torch.models.unrolled import UnrolledAdaptiveMRF

__all__ = [
    "AdaptiveMRF",
    "ConvergenceWarning",
    "FixedMRF",
    "Recovery",
    "ReliabilityWarning",
    "Snapshot",
    "UnrolledAdaptiveMRF",
    "clear_cache",
]

keep_old_names()
