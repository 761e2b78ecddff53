"""The two calls that every model offers."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from typing_extensions import Self

from amrf_torch._tensors import Array, autocast_off, has_values
from amrf_torch.bases.registry import BasisLike, basis_from_record, basis_to_record, make_basis
from amrf_torch.estimators.base import Estimator, State
from amrf_torch.linear.sensing import Sensing, from_parts
from amrf_torch.models.inputs import Operator, check_inputs
from amrf_torch.models.recovery import ConvergenceWarning, Recovery, Snapshot
from amrf_torch.models.solver import Outcome, iterate, join_outcomes

# The entries of a chunk's largest working tensor: on a CPU few enough to stay in cache,
# on an accelerator enough to fill it.
CPU_CHUNK, ACCELERATOR_CHUNK = 2**18, 2**24


def _keep_freed_memory() -> None:
    """Free one large block, which is never touched.

    glibc then keeps blocks up to that size for reuse. Otherwise it returns every step's tensors to
    the system, and faulting them in again takes as long as the arithmetic.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


class Model(nn.Module):
    """Recovers signals of one shape. A subclass supplies `schedule` and `first_estimator`.

    Attributes:
        tolerance: a sample stops when a stage changes it by less. None runs every stage.
    """

    def __init__(
        self,
        shape: Sequence[int],
        basis: BasisLike,
        *,
        tolerance: float | None,
        complex_signal: bool = False,
    ) -> None:
        super().__init__()
        self.basis = make_basis(basis, shape)
        self.shape = self.basis.shape
        self.tolerance, self.complex_signal = tolerance, complex_signal

    def first_estimator(self) -> Estimator:
        """Return the estimator that prepares A and makes the first state."""
        raise NotImplementedError

    def schedule(self) -> Sequence[Callable[[State], State]]:
        """Return the stages to run, in order."""
        raise NotImplementedError

    def resized(self, shape: Sequence[int]) -> Self:
        """Return a model for signals of another shape that shares this one's parameters."""
        if tuple(shape) == self.shape:
            return self
        with torch.inference_mode(False):  # the basis may serve autograd later
            basis = basis_from_record(basis_to_record(self.basis), shape)
        other = copy.copy(self)
        other._modules = {**self._modules, "basis": basis}
        other.shape = basis.shape
        return other

    def forward(self, y: Array, A: Operator) -> Tensor:
        """Return the signals `(..., *shape)` behind measurements `(..., M)`. See `solve`."""
        return self.solve(y, A).signal

    def solve(
        self,
        y: Array,
        A: Operator,
        *,
        history: bool = False,
        progress: Callable[[int], object] | None = None,
    ) -> Recovery:
        """Recover x from y = Ax + n, on the device and in the precision of y.

        Args:
            y: `(..., M)`.
            A: `(M, N)` acting on the row-major signal, one such matrix for each sample,
                or a `LinearOperator`.
            history: also return each stage's estimate, graph and potentials.
            progress: called with the number of samples that have just been finished.
        """
        y, sensing, batch = check_inputs(y, A, self.shape, self.complex_signal)
        if len(y) == 0:
            source = sensing.source
            if isinstance(source, Tensor) and sensing.per_sample:
                sensing = replace(sensing, source=source.new_ones(source.shape[1:]))
            y = y.new_zeros(1, y.shape[1])  # solved only to learn the shapes of the empty result
        outcome = self._solve_chunks(y, sensing, history, progress)
        if has_values(y) and (count := int(outcome.diverged.sum())):
            warnings.warn(
                f"{count} of {len(y)} samples diverged. They hold their best finite estimate, with "
                "converged=False. Check that A is the matrix that measured y.",
                ConvergenceWarning,
                stacklevel=2,
            )
        with autocast_off(y.device):
            return self._report(outcome, batch, sensing.complex_measurements)

    def _solve_chunks(
        self, y: Tensor, sensing: Sensing, history: bool, progress: Callable[[int], object] | None
    ) -> Outcome:
        estimator, stages = self.first_estimator(), self.schedule()
        rows, columns = sensing.size
        cost = estimator.sample_cost(rows, columns, self.basis)
        if sensing.per_sample:
            cost = max(cost, rows * columns // 16)  # a matrix is read, not rewritten, in a step
        budget = CPU_CHUNK if y.device.type == "cpu" else ACCELERATOR_CHUNK
        chunks = -(-len(y) // max(1, budget // cost))
        size = -(-len(y) // chunks)
        outcomes, prepared = [], None
        _keep_freed_memory()
        for begin in range(0, len(y), size):
            part, own = y[begin : begin + size], sensing
            with autocast_off(y.device):
                if isinstance(sensing.source, Tensor) and sensing.per_sample:
                    own, prepared = (
                        replace(sensing, source=sensing.source[begin : begin + size]),
                        None,
                    )
                if prepared is None:
                    prepared = estimator.prepare(own, self.basis, y)
                if (centre := self._centre(y)) is not None:
                    part = part - own.forward(centre[None])
                state = estimator.start(part, prepared, self.basis)
            outcome = iterate(state, stages, estimator, tolerance=self.tolerance, history=history)
            outcomes.append(outcome)
            if progress is not None:
                progress(len(part))
        return join_outcomes(outcomes)

    def _centre(self, like: Tensor) -> Tensor | None:
        centre = self.basis.centre(like)
        if centre is not None and self.complex_signal:
            return torch.cat([centre, torch.zeros_like(centre)])
        return centre

    def _report(self, outcome: Outcome, batch: tuple[int, ...], complex_noise: bool) -> Recovery:
        """Give the flat results their shapes, and their complex type."""
        estimate, (channels, height, width) = outcome.estimate, self.basis.layout
        centre = self._centre(estimate.signal)
        grid = (width,) if height == 1 else (height, width)

        def shaped(values: Tensor, *shape: int) -> Tensor:
            return values[: torch.Size(batch).numel()].reshape((*batch, *shape))

        def as_signal(flat: Tensor, offset: Tensor | None) -> Tensor:
            flat = flat if offset is None else flat + offset
            return shaped(from_parts(flat, self.complex_signal), *self.shape)

        variance = estimate.variance
        if self.complex_signal:
            variance = variance.unflatten(1, (2, -1)).sum(1)
        history = tuple(
            Snapshot(
                as_signal(signal, centre),
                shaped(field, *grid),
                shaped(coupling, graph.shape[1], *grid),
                shaped(graph, graph.shape[1], *grid),
                shaped(iterations),
            )
            for signal, field, coupling, graph, iterations in outcome.history
        )
        return Recovery(
            signal=as_signal(estimate.signal, centre),
            coefficients=self.basis.analyse(as_signal(estimate.signal, None)),
            support=shaped(estimate.support.repeat(1, channels), *self.shape),
            variance=shaped(variance, *self.shape),
            noise_variance=shaped(estimate.noise_variance * (1 + complex_noise)),
            iterations=shaped(estimate.iterations),
            converged=shaped(outcome.converged),
            history=history or None,
        )

    def extra_repr(self) -> str:
        return f"shape={self.shape}"
