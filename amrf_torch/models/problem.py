"""What a model is asked to solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from amrf_torch.estimators.base import Bounds
from amrf_torch.linear.sensing import Sensing


@dataclass(frozen=True)
class Problem:
    """Checked measurements and their operator, with the options of one call.

    Attributes:
        y: real, `(batch, rows)`, with at least one sample.
        history: keep a snapshot of each stage.
        progress: called with the number of samples that have just been finished.
        bounds: on the signal's values.
        on_stage: called after each stage with the estimator's name, the stage's number from 1,
            and the most stages that it may run.
        chunk: the most entries of a working tensor. None solves all samples at once.
        prepared: an estimator, a basis, and what its `prepare` returned for them and this A.
        guess: an earlier estimate's coefficients in the solver's basis, `(batch, columns)`,
            from which an estimator may start.
    """

    y: Tensor
    sensing: Sensing
    history: bool = False
    progress: Callable[[int], object] | None = None
    bounds: Bounds | None = None
    on_stage: Callable[[str, int, int], object] | None = None
    chunk: int | None = None
    prepared: tuple[object, object, object] | None = None
    guess: Tensor | None = None

    def select(self, index: Tensor | slice) -> "Problem":
        """Return some samples. They report no `progress`, so that none is counted twice."""
        sensing = self.sensing
        if sensing.per_sample:
            sensing = replace(sensing, source=sensing.source[index])  # type: ignore[index]
        guess = None if self.guess is None else self.guess[index]
        return replace(self, y=self.y[index], sensing=sensing, guess=guess, progress=None)
