"""The changes that lead from the paper's equations as printed to `method="paper"`."""

from collections.abc import Iterable
from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class Repairs:
    """Which repairs to make, in the order of the ablation. docs/paper.md gives the reasons.

    Attributes:
        units: work in the units of y and A, and take the units out of the term p + q.
        warm_start: go on from the last stage for a few steps, instead of starting again.
        one_factor: serve all of a step's updates from one Cholesky factor.
        tied_mrf: fit one bias for each band and one coupling, to a smooth threshold.
        shared_variance: pool each coefficient's variance with its neighbours'.
        evidence: judge a coefficient by the exact change in eq. (8), and keep the support soft.
        bands: draw each variance towards that of its frequency band.
        off_variance: in such a basis, leave a small variance to a coefficient that is off.
        fixed_point: update the variances by MacKay's rule, which needs far fewer steps.
    """

    units: bool = False
    warm_start: bool = False
    one_factor: bool = False
    tied_mrf: bool = False
    shared_variance: bool = False
    evidence: bool = False
    bands: bool = False
    off_variance: bool = False
    fixed_point: bool = False

    @classmethod
    def named(cls, names: Iterable[str]) -> "Repairs":
        """Return the repairs with these names, or raise."""
        if isinstance(names, str):
            raise TypeError(f"repairs must be a list of names, such as [{names!r}], not a string.")
        chosen = list(names)
        if unknown := [name for name in chosen if name not in REPAIRS]:
            raise ValueError(f"Unknown repairs {unknown}, expected any of {', '.join(REPAIRS)}.")
        return cls(**{name.replace("-", "_"): True for name in chosen})


REPAIRS = tuple(field.name.replace("_", "-") for field in fields(Repairs))
