"""The stage of `method="search"`."""

from amrf_torch.estimators.search import SupportSearch
from amrf_torch.models.stage import Method, Stage


def _build(steps: int, *, coupling: bool, learned: bool) -> Stage:
    if learned:
        raise ValueError("The search has nothing to learn. Use method='ep' in an unrolled model.")
    return Stage(SupportSearch(steps, coupling=coupling), prune=False, coupling=coupling)


# The tolerance is a gain in log evidence.
SEARCH = Method(_build, stages=12, steps=400, tolerance=1.0)
