"""What splitting carries from step to step."""

from dataclasses import dataclass

from torch import Tensor

from amrf_torch.estimators.base import State
from amrf_torch.estimators.splitting.cooling import Cooling
from amrf_torch.estimators.splitting.instrument import Instrument
from amrf_torch.priors.frames import Frame


@dataclass(frozen=True, kw_only=True)
class SplittingState(State):
    """The signal is scaled to a spread of about 1. `coefficients` holds each node's magnitude.

    Vectors are `(batch, lanes, size)`. The first lane is the sample. While the noise is being
    found there is a second, its twin, whose measurements are nudged.

    Attributes:
        first: the first √τ, `(batch, 1, 1)`.
        measurements: y.
        nudge: Aᵀ times the difference between the twin's measurements and y.
        estimate: z, from the prior.
        removed: u, what the prior last took for noise.
        move, moved: d = x - (z - u), by which the measurements last moved the signal, and Ad.
        level: τ, the variance that the prior takes r's noise to have, `(batch, 1, 1)`.
        left_out: the squared error in predicting a measurement that was left out, `(batch,)`.
        unseen: the same with each direction weighed by its gain, so that repeats count once.
        contrast: the log of each node's energy over its band's, like `support`.
        count: the steps so far, which are the same for all samples that still run.
        memory, odds, stretch: from the network, if there is one: its memory, log odds for each
            node, and a factor on τ.
    """

    instrument: Instrument
    frame: Frame
    cooling: Cooling
    first: Tensor
    measurements: Tensor
    nudge: Tensor
    estimate: Tensor
    removed: Tensor
    move: Tensor
    moved: Tensor
    level: Tensor
    left_out: Tensor
    unseen: Tensor
    contrast: Tensor
    count: int = 0
    memory: Tensor | None = None
    odds: Tensor | None = None
    stretch: Tensor | None = None
