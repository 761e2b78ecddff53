"""The named methods: which stage each one builds, and its default limits."""

from collections.abc import Sequence
from dataclasses import replace

from amrf_torch.models.ep_method import EP
from amrf_torch.models.paper_method import paper_method
from amrf_torch.models.stage import Method

METHODS = ("ep", "paper", "literal")


def find_method(
    name: str, repairs: Sequence[str] | None = None, **limits: int | float | None
) -> Method:
    """Return a method, with those of `stages`, `steps` and `tolerance` that are given."""
    if name not in METHODS:
        raise ValueError(f"Unknown method {name!r}, expected one of {', '.join(METHODS)}.")
    if name == "ep":
        if repairs is not None:
            raise ValueError("repairs apply to method='literal' or 'paper', not to 'ep'.")
        method = EP
    else:
        method = paper_method(name, repairs)
    given = {key: value for key, value in limits.items() if value is not None}
    for key, value in given.items():
        if key == "tolerance" and not value >= 0:
            raise ValueError(f"tolerance must be 0 or more, got {value!r}.")
        if key != "tolerance" and not (isinstance(value, int) and value >= 1):
            raise ValueError(f"{key} must be a positive integer, got {value!r}.")
    return replace(method, **given)  # type: ignore[arg-type]
