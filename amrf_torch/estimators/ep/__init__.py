"""Expectation propagation, for random matrices."""

from amrf_torch.estimators.ep.estimator import ExpectationPropagation

__all__ = ["ExpectationPropagation"]
