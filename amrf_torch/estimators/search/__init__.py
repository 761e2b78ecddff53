"""An exact search on the support, for few non-zeros under any operator."""

from amrf_torch.estimators.search.estimator import SupportSearch

__all__ = ["SupportSearch"]
