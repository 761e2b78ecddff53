"""The steps of expectation propagation: its two halves, in turn."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from amrf_torch.estimators.ep.denoiser import Belief, Denoiser, Estimate
from amrf_torch.estimators.ep.link import DAMPING, Link, Message
from amrf_torch.estimators.ep.measurement import Observation
from amrf_torch.estimators.ep.state import EPState
from amrf_torch.mrf.mean_field import DAMPING as FIELD_DAMPING

# An open side is a bound this far out, for a signal of mean square 1.
OPEN = 1e9

# Given a step's number, its plain halves and the last estimate, returns the halves to use.
Wrap = Callable[[int, Link, Denoiser, Estimate | EPState], tuple[Link, Denoiser]]


class Progress(NamedTuple):
    """Where the steps of a stage have led."""

    message: Message
    belief: Belief
    estimate: Estimate
    misfit: Tensor


def take_step(
    link: Link, denoiser: Denoiser, message: Message, belief: Belief
) -> tuple[Message, Belief, Estimate, Observation]:
    """Return the next message and belief, the estimate, and what the measurements said.

    1. The measurements turn the last message into r, the signal plus white noise of variance τ.
    2. The prior and the MRF turn r into the estimate.
    3. What they added to r is the next message.
    """
    seen = link.observe(message)
    estimate, belief = denoiser(link.present(seen), belief)
    return link.reply(message, seen, estimate), belief, estimate, seen


def take_steps(state: EPState, steps: int, wrap: Wrap | None, step: Callable) -> Progress:
    """Run one stage's steps. `step` is `take_step`, or its compiled form."""
    message = Message(state.mean, state.mean_variance, state.noise[:, None, None], state.move)
    belief = Belief(state.prior, state.belief, state.around)
    link = Link.of(state, DAMPING)
    denoiser = Denoiser(state.basis, state.potentials, FIELD_DAMPING, _finite_bounds(state))
    last: Estimate | EPState = state
    for number in range(steps):
        halves = link if number or state.has_estimate else Link.of(state, 1.0), denoiser
        if wrap is not None:
            halves = wrap(number, *halves, last)
        sent = message.variance
        message, belief, estimate, seen = step(*halves, message, belief)
        last = estimate
    return Progress(message, belief, estimate, seen.misfit(sent))


def _finite_bounds(state: EPState) -> tuple[Tensor, Tensor] | None:
    """Return the bounds, if there are any, in the units and the shape of the signal."""
    if state.bounds is None:
        return None
    (low, high), far = state.scaled_bounds(), torch.full_like(state.signal, OPEN)
    return -far if low is None else low.maximum(-far), far if high is None else high.minimum(far)
