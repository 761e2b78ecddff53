"""The stage of `method="splitting"`."""

from amrf_torch.bases import Basis
from amrf_torch.estimators.splitting import Splitting
from amrf_torch.estimators.splitting.cooling import cooling_for
from amrf_torch.estimators.splitting.learned import LearnedSplitting
from amrf_torch.models.ep_method import NEWTON_STEPS, TEMPERATURE
from amrf_torch.models.stage import Method, Stage
from amrf_torch.priors.frames import make_frame
from amrf_torch.priors.refiner import Refiner

STEPS = 4


def _build(
    steps: int,
    *,
    coupling: bool,
    learned: bool,
    refiner: Refiner | None = None,
    errors: Refiner | None = None,
) -> Stage:
    return Stage(
        LearnedSplitting(steps, refiner, errors) if learned else Splitting(steps),
        temperature=TEMPERATURE,
        prune=False,
        coupling=coupling,
        newton_steps=NEWTON_STEPS,
        learned=learned,
    )


SPLITTING = Method(_build, stages=20, steps=STEPS, tolerance=0.1)


def opening(basis: Basis) -> list[Stage]:
    """Return the parameter-free stages in which an unrolled model cools τ and finds the noise."""
    stages = cooling_for(make_frame(basis)).steps // STEPS
    return [_build(STEPS, coupling=True, learned=False)] * stages
