"""Baselines from their names."""

from collections.abc import Sequence

from amrf_torch._tensors import Array
from amrf_torch.baselines.gcosamp import GCoSaMP
from amrf_torch.baselines.gibbs import Gibbs
from amrf_torch.baselines.lamp import LaMP
from amrf_torch.baselines.learned import ALISTA, LISTA, LearnedAMP
from amrf_torch.baselines.map_omp import MapOMP
from amrf_torch.baselines.model import Baseline
from amrf_torch.baselines.omp import OMP
from amrf_torch.baselines.oracle import Oracle
from amrf_torch.baselines.pc_sbl import PatternCoupledSBL
from amrf_torch.baselines.priors import AdaptedPrior, TrainedPrior
from amrf_torch.baselines.rlphcs import RLPHCS
from amrf_torch.baselines.sbl import SBL, SBL_STAGES
from amrf_torch.baselines.struct_omp import StructOMP
from amrf_torch.baselines.variational import LocalBeta, PairwiseMRF
from amrf_torch.bases import Basis
from amrf_torch.bases.registry import BasisLike, make_basis
from amrf_torch.models.base import Model
from amrf_torch.solve.stage import Stage

NAMES = (
    *("omp", "sbl", "oracle", "map-omp", "gibbs", "lamp", "adaptive-map-omp", "adaptive-gibbs"),
    *("rlphcs", "struct-omp", "gcosamp", "mbcs-lbp", "pairwise-mrf", "pc-sbl"),
)
# These need neither training nor stages.
_PLAIN = {
    "omp": OMP,
    "rlphcs": RLPHCS,
    "struct-omp": StructOMP,
    "gcosamp": GCoSaMP,
    "mbcs-lbp": LocalBeta,
    "pairwise-mrf": PairwiseMRF,
    "pc-sbl": PatternCoupledSBL,
}
# Networks for one matrix, which `RecoveryModule` trains. `NAMES` holds what runs as it is built.
_LEARNED = {"lista": LISTA, "alista": ALISTA, "learned-amp": LearnedAMP}
# The paper's number of outer iterations for its adaptive baselines.
ADAPTIVE_STAGES = 3
# The chain goes on from stage to stage, so a stage needs only a part of its effort.
ADAPTIVE_EFFORT = 0.4


def build_baseline(
    name: str,
    shape: Sequence[int],
    basis: BasisLike = None,
    *,
    train_images: Array | None = None,
    matrix: Array | None = None,
    layers: int = 16,
) -> Model:
    """Return a comparison method, called as `model(y, A)` or `model.solve(y, A)`.

    Args:
        name: one of `NAMES`, or "lista", "alista" or "learned-amp", which come untrained. "lamp"
            is lattice matching pursuit. Both calls of "oracle" also need `truth=`, the signals.
        shape: of one signal, as for `AdaptiveMRF`, and so is `basis`.
        train_images: `(count, *shape)`, from which "map-omp", "gibbs" and "lamp" learn their
            prior. The others ignore them.
        matrix: the `(M, N)` matrix that "lista", "alista" or "learned-amp" serves.
        layers: the depth of that network.
    """
    if name not in (known := (*NAMES, *_LEARNED)):
        raise ValueError(f"Unknown baseline {name!r}, expected one of {', '.join(known)}.")
    basis = make_basis(basis, shape)
    if name == "oracle":
        return Oracle(basis)
    if name not in _LEARNED:
        model = _assemble(name, basis, train_images)
    elif matrix is None:
        raise ValueError(f"{name!r} is a network for one matrix: pass it as matrix, (M, N).")
    else:
        model = Baseline(basis, _LEARNED[name](matrix, basis, layers), stages=layers)
    model.first_estimator().name = name  # what `Recovery.estimator` reports
    return model


def _assemble(name: str, basis: Basis, train_images: Array | None) -> Baseline:
    if name in _PLAIN:
        return Baseline(basis, _PLAIN[name]())
    if name == "sbl":
        return Baseline(basis, SBL(), stages=SBL_STAGES)
    if name.startswith("adaptive-"):
        prior = AdaptedPrior()
        estimator = Gibbs(prior, ADAPTIVE_EFFORT) if name == "adaptive-gibbs" else MapOMP(prior)
        return Baseline(basis, Stage(estimator), stages=ADAPTIVE_STAGES)
    if train_images is None:
        raise ValueError(f"{name!r} has a trained MRF: pass train_images, (count, *shape).")
    kind = {"map-omp": MapOMP, "gibbs": Gibbs, "lamp": LaMP}[name]
    return Baseline(basis, kind(TrainedPrior(train_images, basis)))
