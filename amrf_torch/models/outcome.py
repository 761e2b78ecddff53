"""What a solver found, and how the findings of several solvers are merged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from amrf_torch._tensors import per_sample
from amrf_torch.models.recovery import Snapshot


@dataclass(frozen=True)
class Outcome:
    """The result for each sample, in the user's units. It needs no basis to be understood.

    Signals are flat and real, `(batch, columns)`: a complex one has its two parts side by side.
    The fields are those of `Recovery`, but for these.

    Attributes:
        support: `(batch, N)`, shared by the two parts of a complex signal.
        noise_variance: of one real measurement.
        diverged: the sample holds its best estimate, not its last.
        unseen: the expected squared error in predicting a measurement that the estimate did not
            see, noise included, over the mean square of y. Infinite where a sample diverged.
        history: snapshots with flat signals, on a grid of two axes. Empty unless asked for.
    """

    signal: Tensor
    coefficients: Tensor
    support: Tensor
    variance: Tensor
    signal_variance: Tensor
    noise_variance: Tensor
    iterations: Tensor
    converged: Tensor
    diverged: Tensor
    unseen: Tensor
    names: Tensor
    history: tuple[Snapshot, ...] = ()

    def select(self, index: Tensor | slice) -> "Outcome":
        """Return some samples."""
        return combine(lambda values: values[index], self)

    def where(self, keep: Tensor, other: "Outcome") -> "Outcome":
        """Take the samples in `keep`, `(batch,)`, from this outcome and the rest from the other."""
        return combine(lambda a, b: torch.where(per_sample(keep, a), a, b), self, other)

    def scatter(self, index: Tensor, part: "Outcome") -> "Outcome":
        """Replace the samples at `index` by those of `part`."""
        return combine(lambda whole, values: whole.index_copy(0, index, values), self, part)


def join_outcomes(outcomes: Sequence[Outcome]) -> Outcome:
    """Concatenate along the batch."""
    return outcomes[0] if len(outcomes) == 1 else combine(lambda *all: torch.cat(all), *outcomes)


def combine(function: Callable[..., Tensor], *outcomes: Outcome) -> Outcome:
    """Apply a function to the outcomes' matching tensors. A short history repeats its last."""

    def apply(records: Sequence[Any]) -> dict[str, Tensor]:
        names = [field.name for field in fields(records[0]) if field.name != "history"]
        return {name: function(*[getattr(record, name) for record in records]) for name in names}

    history = [
        Snapshot(**apply([o.history[min(stage, len(o.history) - 1)] for o in outcomes]))
        for stage in range(max(len(o.history) for o in outcomes))
    ]
    return Outcome(**apply(outcomes), history=tuple(history))
