"""`method="auto"` and `basis="auto"`: the candidates, from which each sample takes the best."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off
from amrf_torch._tracing import has_values
from amrf_torch.bases.base import Basis
from amrf_torch.bases.local_dct import LocalDCTBasis
from amrf_torch.bases.registry import shared_basis
from amrf_torch.estimators.base import Guess
from amrf_torch.linear.sensing import flat_parts
from amrf_torch.solve import gates
from amrf_torch.solve.contest import Contest
from amrf_torch.solve.problem import Problem
from amrf_torch.solve.result import Recovery, encode
from amrf_torch.solve.solver import Solver
from amrf_torch.solve.start import Earlier

Gate = Callable[[Contest, Basis], Tensor]

# In each basis, the methods in the order in which they are tried.
METHODS: dict[str, Gate] = {
    "ep": gates.for_ep,
    "splitting": gates.for_splitting,
    "levels": gates.for_levels,
    "search": gates.for_search,
}
# The bases likewise, with the methods that each may use. A number multiplies the local window.
CANDIDATES: Sequence[tuple[str | int, Gate, Sequence[str]]] = (
    ("identity", gates.scattered, ["ep"]),
    (1, gates.unproven, ["splitting"]),
    ("identity", gates.sparse, list(METHODS)),
    (2, gates.waves, ["splitting"]),
    (4, gates.longer, ["splitting"]),
    ("dct", gates.tones, list(METHODS)),
    ("db4", gates.compact, list(METHODS)),
    ("haar", gates.compact, list(METHODS)),
)


@dataclass(frozen=True)
class Selection:
    """Maps a problem to each sample's best result.

    Attributes:
        basis: the model's. It is the local DCT if there are others to try.
        solver_for: returns a named method's solver in a basis.
        bases, methods: whether to choose them. A fixed method goes by the name "ep".
    """

    basis: Basis
    solver_for: Callable[[str, Basis], Solver]
    bases: bool
    methods: bool

    def __call__(self, problem: Problem) -> Recovery:
        if not has_values(problem.y):
            local = self.methods and isinstance(self.basis, LocalDCTBasis)
            return self.solver_for("splitting" if local else "ep", self.basis)(problem)
        if problem.names is not None:
            return next(s for s, same in self._named(problem.names) if same.all())(problem)
        with _reporting_late(problem) as problem:
            contest = Contest(problem, self.basis)
            done = self._resume(contest) if isinstance(problem.guess, Earlier) else contest.nobody
            for basis, gate, names in self._candidates() if not done.all() else ():
                wanted = _ask(gate, contest, basis) & ~done
                for name in names if wanted.any() else ():
                    chosen = (
                        wanted & _ask(METHODS[name], contest, basis) if self.methods else wanted
                    )
                    if chosen.any():
                        contest.enter(
                            self.solver_for(name, basis), chosen, _guess(contest, name, basis)
                        )
            return contest.finish()

    def _candidates(self) -> Iterator[tuple[Basis, Gate, Sequence[str]]]:
        first = self.basis
        for key, gate, names in CANDIDATES if self.bases else [(1, gates.unproven, list(METHODS))]:
            name = key if isinstance(key, str) else f"local-dct{key * getattr(first, 'window', 0)}"
            basis = first if key == 1 else shared_basis(name, first.shape, first.volume)
            yield basis, gate, names if self.methods else ["ep"]

    def _named(self, names: Tensor) -> Iterator[tuple[Solver, Tensor]]:
        """Yield each solver, and which samples bear its names."""
        for basis, _, methods in self._candidates():
            for solver in (self.solver_for(name, basis) for name in methods):
                yield solver, (names == encode(solver.names, names)).flatten(1).all(1)

    def _resume(self, contest: Contest) -> Tensor:
        """Go on with the solver of each earlier result. Tell where no other need be tried."""
        earlier = contest.problem.guess
        assert isinstance(earlier, Earlier)
        for solver, same in self._named(earlier.names):
            if same.any():
                contest.enter(solver, same, earlier)
            if contest.solved.all():
                break
        return contest.confirm(earlier.risk) if contest.solved.any() else contest.nobody


def _ask(gate: Gate, contest: Contest, basis: Basis) -> Tensor:
    with torch.no_grad(), autocast_off(contest.nobody.device):
        return gate(contest, basis)


def _guess(contest: Contest, name: str, basis: Basis) -> Guess | None:
    """The search starts from the first estimate in its basis."""
    if name != "search":
        return contest.problem.guess
    first = contest.first(contest.runs_in(basis))
    return Guess(flat_parts(first.signal.detach()), first.support.detach().flatten(1))


@contextmanager
def _reporting_late(problem: Problem) -> Iterator[Problem]:
    """Hold back the last chunk's progress, so that the count is whole only once all is done."""
    held = list[int]()

    def report(count: int) -> None:
        if problem.progress is not None and held:
            problem.progress(held.pop())
        held.append(count)

    yield replace(problem, progress=report)
    report(0)
