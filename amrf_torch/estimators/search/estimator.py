"""The search as the estimator of a stage."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off, variance_floor
from amrf_torch.bases import Basis
from amrf_torch.estimators.base import Estimator, State
from amrf_torch.estimators.search.dictionary import Dictionary, precise
from amrf_torch.estimators.search.moves import Rules, score_moves
from amrf_torch.estimators.search.pool import Pool, capacity, gather_pool, pool_size
from amrf_torch.estimators.search.posterior import full_posterior, sparse_posterior
from amrf_torch.estimators.search.race import race
from amrf_torch.estimators.search.walk import Walk, walk
from amrf_torch.linear.sensing import Sensing
from amrf_torch.mrf.neighbourhood import offsets
from amrf_torch.mrf.pseudo_likelihood import tied_potentials

# The share of y's energy that the search's own rounding may leave, in double precision.
OWN_ROUNDING = 1e-24
# A fit whose noise is within this factor of rounding cannot be bettered.
EXACT = 4.0


@dataclass(frozen=True, kw_only=True)
class SearchState(State):
    """Adds what the search carries from stage to stage.

    Attributes:
        y: of norm 1, `(batch, M)`.
        residual: what the best sparse support leaves of it.
        on: that support, `(batch, nodes)`.
        evidence: log p(y, S) of the estimate, which may have the full support, `(batch,)`.
        ended: whether the last walk ran out of moves before it ran out of steps.
        unseen: see `unseen_error`.
    """

    dictionary: Dictionary
    y: Tensor
    residual: Tensor
    on: Tensor
    evidence: Tensor
    ended: Tensor
    unseen: Tensor


class SupportSearch(Estimator):
    """Finds the most probable support, with the values and the noise level integrated out.

    1. Gather a pool: the support so far, and the nodes that best match its residual.
    2. Walk through the pool's supports by adding, dropping and swapping one node under the MRF.
    3. Return the posterior on the best of them, or on the full support if that is more probable.

    Args:
        steps: the most moves in one call.
        coupling: False judges a support as if its nodes were independent.
    """

    name = "search"
    honours_bounds = handles_complex = True

    def __init__(self, steps: int, *, coupling: bool = True) -> None:
        super().__init__()
        self.steps, self.coupling = steps, coupling

    def prepare(self, sensing: Sensing, basis: Basis, like: Tensor) -> Dictionary:
        return Dictionary.of(sensing, basis, like)

    def sample_cost(self, rows: int, columns: int, basis: Basis) -> int:
        nodes = math.prod(basis.layout[1:])
        pool = pool_size(rows, nodes, columns // nodes) * (columns // nodes)
        # The pool is read, not rewritten, in a move, whose many small operations want a batch.
        return max(columns, pool * max(pool, rows) // 16)

    def start(self, y: Tensor, prepared: Dictionary, basis: Basis) -> SearchState:
        batch, grid = len(y), basis.layout[1:]
        norm = torch.linalg.vector_norm(precise(y.detach()), dim=1)
        unit = precise(y) / torch.where(norm > 0, norm, 1)[:, None]
        coefficients = y.new_zeros(batch, 1, prepared.channels, *grid)
        # The first MRF expects one node to be on, anywhere.
        tied = y.new_full((batch, 1, 1, basis.bands.count + 1), -math.log(prepared.nodes) / 2)
        tied[..., -1] = 0
        return SearchState(
            basis=basis,
            scale=(norm / prepared.unit[:, 0]).to(y.dtype),
            noise_unit=norm.to(y.dtype),
            signal=coefficients.flatten(1),
            coefficients=coefficients,
            variance=coefficients,
            support=coefficients[:, :, :1],
            noise=y.new_full((batch,), 1 / y.shape[1]),
            misfit=y.new_ones(batch),
            iterations=y.new_zeros(batch, dtype=torch.long),
            potentials=tied_potentials(tied, basis.bands),
            has_estimate=False,
            dictionary=prepared,
            y=unit,
            residual=unit.detach(),
            on=y.new_zeros(batch, prepared.nodes, dtype=torch.bool),
            evidence=torch.full_like(norm, -torch.inf),
            ended=y.new_zeros(batch, dtype=torch.bool),
            unseen=y.new_ones(batch),
        )

    def forward(self, state: SearchState) -> SearchState:
        dictionary, rules, like = state.dictionary, self._rules(state), state.signal
        low, high = _sides(state)
        rest = min(max(0.0, low), high)  # of a node that is off: 0, or the nearer bound
        box = _in_units(low - rest, state), _in_units(high - rest, state)
        with autocast_off(like.device):
            if rest and not state.has_estimate:
                shift = precise(dictionary.sensing.forward(torch.full_like(like, rest)))
                unit = torch.where(state.scale > 0, state.noise_unit, 1)[:, None]
                state = replace(state, y=state.y - shift / unit)
            with torch.no_grad():
                pool, path = self._search(state, rules)
                moves = score_moves(pool, path.on, rules)
            found = sparse_posterior(
                dictionary, state.y, pool.nodes, path.on, moves, box if state.bounds else None
            )
            best = found
            if dictionary.formed is not None:
                best = found.or_better(full_posterior(dictionary, state.y, rules))
            signal = dictionary.synthesise(best.mean).to(like.dtype)
            if state.bounds is not None:
                signal = (signal + _in_units(rest, state)).clamp(*state.scaled_bounds())

        def on_grid(values: Tensor) -> Tensor:
            return values.mT.reshape(len(like), 1, -1, *state.basis.layout[1:]).to(like.dtype)

        return replace(
            state,
            signal=signal,
            coefficients=on_grid(best.mean),
            variance=on_grid(best.variance),
            support=on_grid(best.support[..., None]),
            noise=best.noise.to(like.dtype),
            iterations=state.iterations + path.steps,
            has_estimate=True,
            dictionary=dictionary.adapted(found.mean),
            residual=found.residual,
            on=torch.zeros_like(state.on).scatter(1, pool.nodes, path.on),
            evidence=best.evidence,
            ended=path.ended,
            unseen=best.unseen.to(like.dtype),
        )

    def settled(self, before: SearchState, after: SearchState, tolerance: float) -> Tensor:
        """Tell whether a finished walk gained less than the tolerance, or has no more to gain."""
        rules = self._rules(after)
        exact = after.noise * rules.rows <= EXACT * rules.floor
        crowded = after.on.sum(1) >= rules.capacity
        return after.ended & (exact | crowded | (after.evidence <= before.evidence + tolerance))

    def unseen_error(self, state: SearchState) -> Tensor:
        """Return the noise plus what the posterior's doubts, about the support too, add to it."""
        return state.unseen

    def _rules(self, state: SearchState) -> Rules:
        dictionary, rows = state.dictionary, state.y.shape[1]
        low, high = _sides(state)
        return Rules(
            rows=rows,
            nodes=dictionary.nodes,
            capacity=capacity(rows, dictionary.nodes, dictionary.channels),
            neighbours=self.coupling * len(offsets(state.basis.layout, state.basis.bands.depth)),
            floor=max(variance_floor(state.signal), OWN_ROUNDING),
            sign=(low >= 0) - (high <= 0),
        )

    def _search(self, state: SearchState, rules: Rules) -> tuple[Pool, Walk]:
        dictionary, y, potentials = state.dictionary, state.y, state.potentials
        if not state.has_estimate:
            guess = torch.zeros_like(state.signal) if state.guess is None else state.guess
            return race(dictionary, y, guess, potentials, rules, self.steps)
        pool = gather_pool(dictionary, y, state.residual, state.on, potentials)
        return pool, walk(pool, state.on.gather(1, pool.nodes), rules, self.steps)


def _sides(state: SearchState) -> tuple[float, float]:
    """Return the bounds on the coefficients, in the user's units. In a transform they have none."""
    low, high = state.bounds if state.bounds and state.basis.is_identity else (None, None)
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def _in_units(value: float, state: SearchState) -> Tensor:
    return value / torch.where(state.scale > 0, state.scale, 1)[:, None]
