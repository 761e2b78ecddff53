"""The stage of the default method."""

from amrf_torch.estimators.ep import ExpectationPropagation
from amrf_torch.estimators.ep.tuning import Tuning
from amrf_torch.models.stage import Method, Stage
from amrf_torch.priors.refiner import Refiner

# The threshold turns from off to on within about a third of the band's mean magnitude.
TEMPERATURE = 0.3
# Each stage's fit goes on from the last, so a few steps keep up with the estimate.
NEWTON_STEPS = 2


def _build(
    steps: int,
    *,
    coupling: bool,
    learned: bool,
    refiner: Refiner | None = None,
    grid: tuple[int, ...] | None = None,
) -> Stage:
    tuning = Tuning(steps, refined=refiner is not None, grid=grid) if learned else None
    return Stage(
        ExpectationPropagation(steps, tuning, refiner, coupling=coupling),
        temperature=TEMPERATURE,
        prune=False,
        coupling=coupling,
        newton_steps=NEWTON_STEPS,
        learned=learned,
    )


EP = Method(_build, stages=40, steps=5, tolerance=0.1)
