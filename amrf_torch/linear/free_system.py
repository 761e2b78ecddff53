"""A matrix-free operator as a system."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._python_dispatch import _disable_current_modes

from amrf_torch._tensors import has_values, seeded
from amrf_torch._tracing import is_traced
from amrf_torch.linear.cache import cached
from amrf_torch.linear.columns import column_scales
from amrf_torch.linear.krylov import conjugate_gradients, lanczos_spectrum
from amrf_torch.linear.sensing import Sensing
from amrf_torch.linear.system import System
from amrf_torch.operators.base import LinearOperator

# The most steps of Lanczos and of conjugate gradients.
KRYLOV_STEPS = 30
# A trace estimate's error falls with the entries of all its probes together.
PROBE_ENTRIES = 2**14
# These many estimate each column's norm to a tenth, well within what counts as even.
COLUMN_PROBES = 48
# The relative error within which two products count as equal. It allows for float32 sums.
TOLERANCE = 1e-3

Survey = tuple[Tensor | None, Tensor, Tensor]


def random_signs(count: int, size: int, like: Tensor, seed: int = 0) -> Tensor:
    """Return `(count, size)` values ±1, the same in every call and on every device."""
    return _signs(count, size, seed).to(like)


@torch.compiler.assume_constant_result
def _signs(count: int, size: int, seed: int) -> Tensor:
    """They are a constant, so no transform or tracer may take them for a random draw."""
    with torch._C._DisableFuncTorch(), _disable_current_modes():
        return 2 * torch.randint(2, (count, size), **seeded(seed)) - 1


def _respond(sensing: Sensing, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a fixed vector v, Aᵀv and AAᵀv."""
    probe = random_signs(1, sensing.size[0], like)
    lifted = sensing.adjoint(probe)
    return probe, lifted, sensing.forward(lifted)


def _fingerprint(sensing: Sensing, like: Tensor) -> Tensor:
    """Return values that tell one operator from another, once the adjoint is known to be right."""
    probe, lifted, response = _respond(sensing, like)
    if is_traced(response):
        raise RuntimeError(
            "An operator is surveyed before a solve, and that cannot be traced. Trace the module "
            "that model.prepare(y, A) returns instead."
        )
    energy, paired = lifted.square().sum(), (response * probe).sum()
    if not (energy > 0 and energy.isfinite() and paired.isfinite()):
        raise ValueError("The operator returns only zeros, or NaN or infinity. Check it.")
    if (paired - energy).abs() > TOLERANCE * energy:
        raise ValueError(
            f"The operator's adjoint is not the transpose of its forward: <A Aᴴv, v> = "
            f"{paired:.6g} but <Aᴴv, Aᴴv> = {energy:.6g}. Check its scale and conjugation."
        )
    return torch.cat([lifted, response], 1)


def _survey(sensing: Sensing, like: Tensor, equalise: bool) -> Survey:
    """Return the columns' scales, and quadrature nodes and weights for AAᵀ after that scaling."""
    rows, scales = sensing.size[0], None
    if equalise:
        probes = (random_signs(1, rows, like, seed) for seed in range(COLUMN_PROBES))
        scales = column_scales(reduce(torch.add, (sensing.adjoint(v).square() for v in probes)))
    energies = 1 if scales is None else scales.square()
    nodes, weights = lanczos_spectrum(
        lambda v: sensing.forward(sensing.adjoint(v) / energies),
        random_signs(min(16, -(-PROBE_ENTRIES // rows)), rows, like),
        min(KRYLOV_STEPS, rows),
        TOLERANCE,
    )
    # Lanczos finds a zero eigenvalue only to the precision of the products.
    return scales, nodes * (nodes > 100 * torch.finfo(like.dtype).eps * nodes.max()), weights


@torch.no_grad()
def _cached_survey(sensing: Sensing, like: Tensor, equalise: bool) -> tuple[Survey, Tensor]:
    fingerprint = _fingerprint(sensing, like)
    key = pad(fingerprint, (0, 1), value=equalise)
    return cached(_survey, key, lambda: _survey(sensing, like, equalise)), fingerprint


@torch.compiler.assume_constant_result
def _constant_survey(
    operator: LinearOperator, identity: int, parts: tuple[bool, bool], equalise: bool, *form: Any
) -> tuple[Tensor | None, ...]:
    """Survey while compiling. Passing the `identity` makes another operator compile anew."""
    like = torch.empty(0, dtype=form[0], device=form[1])
    survey, fingerprint = _cached_survey(Sensing(operator, *parts), like, equalise)
    return *survey, fingerprint


def _find_survey(sensing: Sensing, like: Tensor, equalise: bool) -> Survey:
    if torch.compiler.is_dynamo_compiling():
        operator, parts = sensing.source, (sensing.complex_signal, sensing.complex_measurements)
        *survey, known = _constant_survey(
            operator, id(operator), parts, equalise, like.dtype, like.device
        )
        with torch.no_grad():
            drift = (torch.cat(_respond(sensing, like)[1:], 1) - known).norm()
        torch._assert_async(
            drift <= TOLERANCE * known.norm(), "A has changed since it was compiled."
        )
        return tuple(survey)
    if not (has_values(like) or is_traced(like)):
        return None, like.new_ones(1, 1), like.new_ones(1, 1)
    return _cached_survey(sensing, like, equalise)[0]


class FreeSystem(System):
    """Orthonormal rows have a closed-form inverse. Others use conjugate gradients."""

    def __init__(self, sensing: Sensing, like: Tensor, *, equalise: bool) -> None:
        self._sensing = sensing
        rows, columns = sensing.size
        self.scales, nodes, weights = _find_survey(sensing, like, equalise)
        self.steps = nodes.shape[1]
        super().__init__(nodes.reshape(1, -1), weights.reshape(1, -1) * rows / len(nodes), columns)

    def project(self, signal: Tensor) -> Tensor:
        signal = signal if self.scales is None else signal / self.scales
        return (self._sensing.forward(signal.flatten(0, 1)) / self.unit).unflatten(
            0, signal.shape[:2]
        )

    def lift(self, values: Tensor) -> Tensor:
        signal = self._sensing.adjoint(values.flatten(0, 1) / self.unit).unflatten(
            0, values.shape[:2]
        )
        return signal if self.scales is None else signal / self.scales

    def solve(self, residual: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        if self.steps == 1:
            return residual / (variance + noise)
        return conjugate_gradients(self._covary, residual, self.steps, operands=(variance, noise))

    def _covary(self, values: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        return torch.addcmul(noise * values, variance, self.project(self.lift(values)))
