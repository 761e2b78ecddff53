"""One compiled step, which serves every step of every stage at any batch size."""

from typing import Any

import torch

from amrf_torch._compiled import Compiled, map_tensors, uniform
from amrf_torch._tensors import select
from amrf_torch.estimators.ep.denoiser import Belief, Denoiser
from amrf_torch.estimators.ep.link import Link, Message
from amrf_torch.estimators.ep.state import EPState
from amrf_torch.estimators.ep.step import Progress, Wrap, take_step, take_steps


class CompiledSteps:
    """`take_steps`, with the step under `torch.compile(**options)`.

    A batch's last sample would need a graph of its own, so it runs beside its copy.
    """

    def __init__(self, **options: Any) -> None:
        self._step, self._has_batches = Compiled(take_step, **options), False

    def __call__(self, state: EPState, steps: int, wrap: Wrap | None) -> Progress:
        batch = len(state.signal)
        if batch == 1 and self._has_batches and wrap is None:
            twice = select(state, torch.zeros_like(state.iterations).repeat(2))
            return map_tensors(lambda tensor: tensor[:1], self(twice, steps, wrap))
        self._has_batches |= batch > 1
        last: list[Any] = [None, None]

        def step(link: Link, denoiser: Denoiser, message: Message, belief: Belief) -> Any:
            if link is not last[0]:  # plain steps share their halves, and feed each other
                *halves, message, belief = uniform((link, denoiser, message, belief), batch)
                last[:] = link, halves
            return self._step(*last[1], message, belief)

        return take_steps(state, steps, wrap, step)
