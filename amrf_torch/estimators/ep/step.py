"""One step of expectation propagation: its two halves, in turn."""

from amrf_torch.estimators.ep.denoiser import Belief, Denoiser, Estimate
from amrf_torch.estimators.ep.link import Link, Message
from amrf_torch.estimators.ep.measurement import Observation
from amrf_torch.estimators.ep.state import EPState

__all__ = ["EPState", "take_step"]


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
