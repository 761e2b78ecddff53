"""The named methods: which stage each one builds, and its default limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from amrf_torch.bases.base import Basis
from amrf_torch.models.ep_method import EP
from amrf_torch.models.paper_method import paper_method
from amrf_torch.models.search_method import SEARCH
from amrf_torch.models.solver import Solver
from amrf_torch.models.splitting_method import SPLITTING
from amrf_torch.models.stage import Method

# "auto" holds the stage of "ep", and builds the others when a problem calls for them.
_WITHOUT_REPAIRS = {"auto": EP, "ep": EP, "splitting": SPLITTING, "search": SEARCH}
METHODS = (*_WITHOUT_REPAIRS, "paper", "literal")


def find_method(
    name: str, repairs: Sequence[str] | None = None, **limits: int | float | None
) -> Method:
    """Return a method, with those of `stages`, `steps` and `tolerance` that are given."""
    if name not in METHODS:
        raise ValueError(f"Unknown method {name!r}, expected one of {', '.join(METHODS)}.")
    if name in _WITHOUT_REPAIRS and repairs is not None:
        raise ValueError(f"repairs apply to method='literal' or 'paper', not to {name!r}.")
    method = _WITHOUT_REPAIRS.get(name) or paper_method(name, repairs)
    given = {key: value for key, value in limits.items() if value is not None}
    for key, value in given.items():
        if key == "tolerance" and not value >= 0:
            raise ValueError(f"tolerance must be 0 or more, got {value!r}.")
        if key != "tolerance" and not (isinstance(value, int) and value >= 1):
            raise ValueError(f"{key} must be a positive integer, got {value!r}.")
    return replace(method, **given)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Settings:
    """What the user asked of `AdaptiveMRF`. None leaves a limit to each method."""

    stages: int | None = None
    steps: int | None = None
    tolerance: float | None = None
    coupling: bool = True

    def solver(self, name: str, basis: Basis) -> Solver:
        """Return a named method's solver under these settings."""
        method = find_method(name, stages=self.stages, steps=self.steps, tolerance=self.tolerance)
        stage = method.build(method.steps, coupling=self.coupling, learned=False)
        return Solver(name, basis, stage.estimator, [stage] * method.stages, method.tolerance)
