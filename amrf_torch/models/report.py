"""From the flat outcome to what the user gets."""

import math

from torch import Tensor

from amrf_torch.linear.sensing import Sensing, from_parts
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.recovery import Recovery, Snapshot


def report(
    outcome: Outcome,
    reliable: Tensor,
    sensing: Sensing,
    batch: tuple[int, ...],
    shape: tuple[int, ...],
) -> Recovery:
    """Give the results their batch dimensions, their shapes and their complex type."""

    def batched(values: Tensor) -> Tensor:
        return values[: math.prod(batch)].reshape((*batch, *values.shape[1:]))

    def shaped(flat: Tensor) -> Tensor:
        return batched(flat.unflatten(1, shape))

    def values(parts: Tensor) -> Tensor:
        return shaped(from_parts(parts, sensing.complex_signal))

    def variances(parts: Tensor) -> Tensor:
        return shaped(parts.unflatten(1, (2, -1)).sum(1) if sensing.complex_signal else parts)

    def on_grid(nodes: Tensor) -> Tensor:
        return batched(nodes.squeeze(-2))  # a chain has one axis

    history = tuple(
        Snapshot(
            values(stage.signal),
            on_grid(stage.field),
            on_grid(stage.coupling),
            on_grid(stage.graph),
            batched(stage.iterations),
        )
        for stage in outcome.history
    )
    return Recovery(
        signal=values(outcome.signal),
        coefficients=values(outcome.coefficients),
        support=shaped(outcome.support),
        variance=variances(outcome.variance),
        noise_variance=batched(outcome.noise_variance * (1 + sensing.complex_measurements)),
        iterations=batched(outcome.iterations),
        converged=batched(outcome.converged),
        history=history or None,
        reliable=batched(reliable),
        signal_variance=variances(outcome.signal_variance),
        names=batched(outcome.names),
    )
