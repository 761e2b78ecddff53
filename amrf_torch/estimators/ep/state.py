"""What expectation propagation carries from stage to stage."""

from dataclasses import dataclass

from torch import Tensor

from amrf_torch.estimators.base import State
from amrf_torch.estimators.ep.coherence import Coherence
from amrf_torch.linear.system import System
from amrf_torch.priors.bands import BandPrior
from amrf_torch.priors.direct import DirectPrior


@dataclass(frozen=True, kw_only=True)
class EPState(State):
    """Adds the problem, the last message, and what the denoiser has learned.

    Attributes:
        measurements: y in the system's coordinates, divided by the signal's scale.
        mean, mean_variance: μ and g, the message to the measurements.
        restraint: a factor on each sample's damping, `(batch, 1, 1)`.
        belief: the damped state of mean field, like `support`.
        prior: the distribution of the coefficients, as learned so far.
        steps_taken: like `iterations`, which all samples share, but known to the host.
        around: the `shared_sum` of the belief, which ends one step and starts the next.
        move: the last change in μ, where the matrix calls for momentum.
        memory: of the refiner, if there is one.
    """

    system: System
    coherence: Coherence
    restraint: Tensor
    measurements: Tensor
    mean: Tensor
    mean_variance: Tensor
    belief: Tensor
    prior: DirectPrior | BandPrior
    steps_taken: int = 0
    around: Tensor | None = None
    move: Tensor | None = None
    memory: Tensor | None = None
