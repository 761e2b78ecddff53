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
from amrf_torch.models.inputs import Operator, check_inputs
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.problem import Problem
from amrf_torch.models.recovery import ConvergenceWarning, Recovery
from amrf_torch.models.report import report
from amrf_torch.models.solver import Solver
from amrf_torch.models.verdict import judge

# The entries of a chunk's largest working tensor: on a CPU few enough to stay in cache,
# on an accelerator enough to fill it.
CPU_CHUNK, ACCELERATOR_CHUNK = 2**18, 2**24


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

    def solver(self) -> Solver:
        """Return the solver that runs `schedule` in the model's basis."""
        estimator = self.first_estimator()
        name = estimator.name or type(estimator).__name__.lower()
        return Solver(name, self.basis, estimator, self.schedule(), self.tolerance)

    def solve_problem(self, problem: Problem) -> Outcome:
        """Solve a checked problem. Override it to choose among several solvers."""
        return self.solver()(problem)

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
        bounds: tuple[float | None, float | None] | None = None,
        on_stage: Callable[[str, int, int], object] | None = None,
    ) -> Recovery:
        """Recover x from y = Ax + n, on the device and in the precision of y.

        Args:
            y: `(..., M)`.
            A: `(M, N)` acting on the row-major signal, one such matrix for each sample,
                or a `LinearOperator`.
            history: also return each stage's estimate, graph and potentials.
            progress: called with the number of samples that have just been finished.
            bounds: `(low, high)` for the signal's values, with None for an open side.
            on_stage: called after each stage with the estimator's name, the stage's number
                from 1, and the most stages that it may run.
        """
        y, sensing, batch = check_inputs(y, A, self.shape, self.complex_signal)
        if len(y) == 0:
            source = sensing.source
            if isinstance(source, Tensor) and sensing.per_sample:
                sensing = replace(sensing, source=source.new_ones(source.shape[1:]))
            y = y.new_zeros(1, y.shape[1])  # solved only to learn the shapes of the empty result
        chunk = CPU_CHUNK if y.device.type == "cpu" else ACCELERATOR_CHUNK
        problem = Problem(y, sensing, history, progress, bounds, on_stage, chunk)
        outcome = self.solve_problem(problem)
        if has_values(y) and (count := int(outcome.diverged.sum())):
            warnings.warn(
                f"{count} of {len(y)} samples diverged. They hold their best finite estimate, with "
                "converged=False. Check that A is the matrix that measured y.",
                ConvergenceWarning,
                stacklevel=2,
            )
        with autocast_off(y.device):
            return report(outcome, judge(outcome, problem), sensing, batch, self.shape)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"
