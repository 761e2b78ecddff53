"""How τ comes down. While it is high only the strongest coefficients pass, and the rest follow."""

from dataclasses import dataclass

from torch import Tensor

from amrf_torch.priors.frames import Frame
from amrf_torch.priors.local import Shrinkage

# The first and the last √τ, as shares of the signal's spread.
FIRST_LEVEL, LAST_LEVEL = 3.0, 0.26
# The last √τ follows the error in unseen measurements with this power, where that is small.
FOLLOWING = 0.25


@dataclass(frozen=True)
class Cooling:
    """A schedule for τ, and the prior that goes with it.

    Attributes:
        steps: in which τ falls and the noise is found.
        haste: log τ falls with this power of the steps that are left.
        peak: √τ starts at this share of the first estimate's largest coefficient, if that is more.
    """

    steps: int
    haste: float
    peak: float
    prior: Shrinkage

    def level(self, count: int, first: Tensor, unseen: Tensor) -> Tensor:
        """Return τ after so many steps, given the first √τ and the error in unseen measurements."""
        left = max(0.0, 1 - count / self.steps) ** self.haste
        last = LAST_LEVEL * (1 + 1 / unseen) ** -FOLLOWING
        return (first**left * last ** (1 - left)).square()


# Small windows and wavelets hold a picture's energy in many coefficients of like size.
QUICK = Cooling(steps=20, haste=2.0, peak=0.0, prior=Shrinkage())
# Elsewhere a few are far larger than the signal's spread, and so are their aliases.
SLOW = Cooling(steps=40, haste=1.0, peak=1.0, prior=Shrinkage(own=0.3, around=0.8, frame=0.9))


def cooling_for(frame: Frame) -> Cooling:
    """Return the schedule that suits a frame."""
    return QUICK if frame.has_edges and not frame.basis.volume else SLOW
