"""The parameter-free solver."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from typing_extensions import Self

from amrf_torch._tensors import Array
from amrf_torch.bases.base import Basis
from amrf_torch.bases.local_dct import LocalDCTBasis
from amrf_torch.bases.registry import BasisLike
from amrf_torch.estimators.base import Estimator, Guess
from amrf_torch.estimators.ep import ExpectationPropagation
from amrf_torch.estimators.splitting.plug_and_play import Denoiser
from amrf_torch.models.atoms import Atoms, AtomsBasis
from amrf_torch.models.base import Model
from amrf_torch.solve.methods import Settings, find_method, for_denoiser
from amrf_torch.solve.problem import BoundsLike, Problem
from amrf_torch.solve.result import Recovery
from amrf_torch.solve.selection import Selection
from amrf_torch.solve.solver import Solver
from amrf_torch.solve.stage import Stage
from amrf_torch.solve.start import from_near_guesses, read_init


class AdaptiveMRF(Model):
    """Repeats one stage until each sample converges. It has no parameters and nothing to tune.

    Args:
        shape: of one signal: `(length,)`, `(height, width)` or `(channels, height, width)`.
        basis: "auto" picks one for each sample. Or None for the signal's own values, "local-dct",
            "dct", an orthogonal PyWavelets name, a `Basis`, or an `(N, K)` array with an atom
            in each column.
        method: "auto" picks an estimator for each sample. "ep" is expectation propagation for
            random matrices, "splitting" is for any operator, "search" for few non-zeros and
            "levels" for clustered signals.
            "literal" is the paper's equations as printed, and "paper" those with all repairs.
        stages: the most outer iterations. None takes the method's default, as do the next two.
        steps: of the estimator in each stage.
        tolerance: a sample stops when a stage changes it by less. 0 runs every stage.
        coupling: False makes the nodes of the MRF independent.
        complex_signal: recover a complex signal. Otherwise the signal is real, even where y
            and A are complex.
        repairs: for "literal" and "paper", the names of the repairs to make.
        volume: three axes are a volume or a video, and not channels of an image.
        bounds: `(low, high)` for the signal's values, with None for an open side.
        graph: the last axis holds the nodes of this graph: a sparse adjacency of SciPy or torch,
            or an edge list `(2, E)`. Any axes before it share the support.
        joint: the first axis holds T snapshots with one support, and y is `(..., T, M)`.
        denoiser: any function or module of `(image, sigma)`, as the prior of "splitting". It gets
            `(batch, channels, *grid)` in the signal's units, and `(batch,)` standard deviations.

    Example:
        >>> import torch
        >>> generator = torch.Generator().manual_seed(0)
        >>> x = torch.zeros(256)
        >>> x[100:130] = torch.randn(30, generator=generator)
        >>> A = torch.randn(80, 256, generator=generator)
        >>> bool((AdaptiveMRF((256,))(A @ x, A) - x).norm() < 0.01 * x.norm())
        True
    """

    chooses_basis = False

    def __init__(
        self,
        shape: Sequence[int],
        basis: BasisLike | Array = None,
        method: str = "auto",
        *,
        stages: int | None = None,
        steps: int | None = None,
        tolerance: float | None = None,
        coupling: bool = True,
        complex_signal: bool = False,
        repairs: Sequence[str] | None = None,
        volume: bool = False,
        bounds: BoundsLike = None,
        graph: Any = None,
        joint: bool = False,
        denoiser: Denoiser | None = None,
    ) -> None:
        extras = {}
        if denoiser is not None:
            if isinstance(basis, Array):
                raise ValueError("denoiser= takes the place of atoms. Leave out basis=.")
            (method, basis), extras = for_denoiser(method, basis, graph), {"denoiser": denoiser}
        recipe = find_method(method, repairs, stages=stages, steps=steps, tolerance=tolerance)
        atoms = None
        if isinstance(basis, Array):
            if joint or graph is not None:
                raise ValueError("graph= and joint= take no atoms. Pass A @ atoms as the matrix.")
            atoms = Atoms(basis, shape, complex_signal)
            shape, volume = atoms.matrix.shape[1:], False  # the MRF runs along the atoms
            basis = AtomsBasis(shape)
        self.chooses_basis = isinstance(basis, str) and basis == "auto"
        if self.chooses_basis:  # no transform follows a graph
            basis = "local-dct" if graph is None else None
        super().__init__(
            shape,
            basis,
            tolerance=recipe.tolerance,
            complex_signal=complex_signal,
            volume=volume,
            bounds=bounds,
            graph=graph,
            joint=joint,
        )
        if atoms is not None:
            self.atoms, self.shape = atoms, atoms.shape
        self.method, self.stages = method, recipe.stages
        self.stage = recipe.build(recipe.steps, coupling=coupling, learned=False, **extras)
        self.settings = Settings(stages, steps, tolerance, coupling)
        self._check_complex()

    def _is_learning(self) -> bool:
        return False  # whatever a denoiser's parameters require

    @property
    def is_fixed(self) -> bool:
        return self.method != "auto" and not self.chooses_basis and super().is_fixed

    @property
    def _learns_noise(self) -> bool:
        return not self.is_fixed

    def resized(self, shape: Sequence[int]) -> Self:
        if hasattr(self, "atoms") and tuple(shape) != self.shape:
            raise ValueError(f"The atoms have shape {self.shape}, so cannot serve {tuple(shape)}.")
        return super().resized(shape)

    def _guess(self, init: Recovery | Array, batch: tuple[int, ...], problem: Problem) -> Guess:
        if not hasattr(self, "atoms"):
            return super()._guess(init, batch, problem)
        if not isinstance(init, Recovery):
            raise ValueError("With atoms, init= needs their coefficients. Pass a Recovery.")
        return read_init(replace(init, signal=init.coefficients), self.basis.shape, batch, problem)

    def first_estimator(self) -> Estimator:
        return self.stage.estimator

    def schedule(self) -> list[Stage]:
        return [self.stage] * self.stages

    def solve_problem(self, problem: Problem) -> Recovery:
        own = self.solver()
        # Who puts in a stage or an estimator of their own wants its result, and no other's.
        stock = type(self.stage) is Stage and type(own.estimator) is ExpectationPropagation
        methods = self.method == "auto" and stock
        bases = self.chooses_basis and isinstance(self.basis, LocalDCTBasis)

        def solver_for(name: str, basis: Basis) -> Solver:
            return replace(own, basis=basis) if name == "ep" else self.settings.solver(name, basis)

        best = Selection(self.basis, solver_for, bases, methods) if bases or methods else own
        solve = partial(from_near_guesses, best)
        return self.atoms.solve(problem, solve) if hasattr(self, "atoms") else solve(problem)
