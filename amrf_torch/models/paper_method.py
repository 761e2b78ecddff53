"""`literal` and `paper`: the same stage and estimator, with no repairs and with all of them."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from amrf_torch.estimators import REPAIRS, State
from amrf_torch.estimators.closed_form import TEMPERATURE, TOLERANCE, ClosedForm
from amrf_torch.estimators.closed_form.controls import LearnedControls
from amrf_torch.estimators.closed_form.repairs import Repairs
from amrf_torch.models.stage import Method, Stage
from amrf_torch.mrf import Potentials
from amrf_torch.mrf.free_fit import fit_free
from amrf_torch.mrf.graph import full_graph
from amrf_torch.priors.refiner import Refiner

# The paper's limits on its outer loop, its inner loop and its pseudo-likelihood fit.
PRINTED_STAGES, PRINTED_STEPS, PRINTED_FIT_STEPS = 5, 200, 20
# Steps for the first estimate and for each stage, when a stage goes on from the last.
WARM_FIRST_STEPS, WARM_STEPS = 30, 12
# The fixed-point updates move so far that the MRF is best fitted again after each one.
FAST_FIRST_STEPS, FAST_STEPS, FAST_STAGES, FAST_TOLERANCE = 2, 1, 30, 0.02


class LiteralStage(Stage):
    """Algorithm 2 as printed: one hard threshold, and a free parameter for every node and edge."""

    def threshold(self, state: State) -> Tensor:
        magnitude = torch.linalg.vector_norm(state.coefficients, dim=2, keepdim=True)
        return 2 * (magnitude > magnitude.mean((3, 4), keepdim=True)).to(magnitude.dtype) - 1

    def fit(self, spins: Tensor, graph: Tensor | None, state: State) -> Potentials:
        graph = full_graph(spins).expand(len(spins), 1, -1, -1, -1) if graph is None else graph
        return fit_free(spins, graph * self.coupling, steps=PRINTED_FIT_STEPS)


def paper_method(name: str, repairs: Sequence[str] | None = None) -> Method:
    """Return "literal" or "paper". They differ only in the repairs that None stands for."""
    if name not in ("literal", "paper"):
        raise ValueError(f"Unknown method {name!r}, expected 'literal' or 'paper'.")
    if repairs is None:
        repairs = REPAIRS if name == "paper" else ()
    chosen = Repairs.named(repairs)
    if not chosen.warm_start:
        return Method(partial(_build, chosen, None), PRINTED_STAGES, PRINTED_STEPS, TOLERANCE)
    if not chosen.fixed_point:
        build = partial(_build, chosen, WARM_FIRST_STEPS)
        return Method(build, PRINTED_STAGES, WARM_STEPS, TOLERANCE)
    build = partial(_build, chosen, FAST_FIRST_STEPS)
    return Method(build, FAST_STAGES, FAST_STEPS, FAST_TOLERANCE)


def _build(
    repairs: Repairs,
    first_steps: int | None,
    steps: int,
    *,
    coupling: bool,
    learned: bool,
    refiner: Refiner | None = None,
) -> Stage:
    if learned and repairs != Repairs.named(REPAIRS):
        raise ValueError("Only method='paper' with all of its repairs can be learned.")
    if refiner is not None and not learned:
        raise ValueError("A refiner needs learned=True.")
    controls = LearnedControls(coupling=coupling, refiner=refiner) if learned else None
    estimator = ClosedForm(repairs, steps, first_steps or steps, controls=controls)
    if not repairs.tied_mrf:
        return LiteralStage(estimator, coupling=coupling)
    return Stage(estimator, temperature=TEMPERATURE, coupling=coupling, learned=learned)
