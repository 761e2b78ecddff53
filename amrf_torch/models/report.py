"""From the flat outcome to what the user gets."""

import math

from torch import Tensor

from amrf_torch.bases.base import Basis
from amrf_torch.linear.sensing import Sensing, from_parts
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.recovery import Recovery, Snapshot


def report(
    outcome: Outcome,
    reliable: Tensor,
    sensing: Sensing,
    batch: tuple[int, ...],
    shape: tuple[int, ...],
    basis: Basis,
) -> Recovery:
    """Give the results their batch dimensions, their shapes and their complex type."""

    def batched(values: Tensor) -> Tensor:
        return values[: math.prod(batch)].reshape((*batch, *values.shape[1:]))

    def shaped(flat: Tensor, shape: tuple[int, ...]) -> Tensor:
        return batched(flat.unflatten(1, shape))

    def values(parts: Tensor, shape: tuple[int, ...]) -> Tensor:
        return shaped(from_parts(parts, sensing.complex_signal), shape)

    def variances(parts: Tensor, shape: tuple[int, ...]) -> Tensor:
        return shaped(parts.unflatten(1, (1 + sensing.complex_signal, -1)).sum(1), shape)

    def on_grid(nodes: Tensor) -> Tensor:
        if basis.volume:
            return batched(nodes.unflatten(-2, (basis.depth, -1)))
        return batched(nodes.squeeze(-2))  # a chain has one axis

    history = tuple(
        Snapshot(
            values(stage.signal, shape),
            on_grid(stage.field),
            on_grid(stage.coupling),
            on_grid(stage.graph),
            batched(stage.iterations),
        )
        for stage in outcome.history
    )
    return Recovery(
        signal=values(outcome.signal, shape),
        coefficients=values(outcome.coefficients, basis.shape),
        support=shaped(outcome.support, basis.shape),
        variance=variances(outcome.variance, basis.shape),
        noise_variance=batched(outcome.noise_variance * (1 + sensing.complex_measurements)),
        iterations=batched(outcome.iterations),
        converged=batched(outcome.converged),
        history=history or None,
        reliable=batched(reliable),
        signal_variance=variances(outcome.signal_variance, shape),
        names=batched(outcome.names),
    )
