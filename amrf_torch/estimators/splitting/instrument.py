"""A as splitting needs it: two products, and its response to a few kinds of signal."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from amrf_torch._tensors import as_image_shape, cast, select
from amrf_torch.bases import Basis
from amrf_torch.bases.dct import AxisDCT, dct_frequency
from amrf_torch.linear.free_system import FreeSystem, random_signs
from amrf_torch.linear.sensing import Sensing

# Conjugate-gradient steps in each step. They go on from the last solution, so a few keep up.
KRYLOV_STEPS = 5
# The number of random signals behind each response.
PROBES = 4
# A mean is taken from y only if A responds to it with well over this share of a typical response.
FAINT_MEAN = 1e-3


@dataclass(frozen=True)
class Instrument:
    """A, divided by the root mean square of its column norms. Vectors are `(batch, lanes, size)`.

    The tensors lead with the batch if each sample has its own matrix, and with 1 otherwise.

    Attributes:
        unit: what A was divided by, `(·, 1, 1)`.
        flat: its response to a constant 1, `(·, 1, rows)`. Zero where signals have no mean.
        gain: the mean square of its response to the rest of a typical signal of variance 1.
        steps: of conjugate gradients. Orthonormal rows need only one.
    """

    sensing: Sensing
    unit: Tensor
    flat: Tensor
    gain: Tensor
    steps: int

    @property
    def rate(self) -> float:
        """The rows for each column, and at most 1."""
        rows, columns = self.sensing.size
        return min(1.0, rows / columns)

    def forward(self, signal: Tensor) -> Tensor:
        """Return Ax."""
        return _in_lanes(self.sensing, signal, adjoint=False) / self.unit

    def adjoint(self, values: Tensor) -> Tensor:
        """Return Aᵀv."""
        return _in_lanes(self.sensing, values / self.unit, adjoint=True)

    def level(self, values: Tensor) -> Tensor:
        """Return the constant signal that best explains some measurements."""
        energy = self.flat.square().sum(2, keepdim=True) + FAINT_MEAN * self.sensing.size[1]
        return (values * self.flat).sum(2, keepdim=True) / energy

    def select_samples(self, index: Tensor) -> "Instrument":
        """Keep the matrices of the samples that are still running."""
        if not self.sensing.per_sample:
            return self
        sensing = replace(self.sensing, source=select(self.sensing.source, index))
        return Instrument(sensing, self.unit[index], self.flat[index], self.gain[index], self.steps)


def _in_lanes(sensing: Sensing, values: Tensor, *, adjoint: bool) -> Tensor:
    product = sensing.adjoint if adjoint else sensing.forward
    if sensing.per_sample:
        return torch.stack([product(lane) for lane in values.unbind(1)], 1)
    return product(values.flatten(0, 1)).unflatten(0, values.shape[:2])


def survey(sensing: Sensing, basis: Basis, like: Tensor) -> Instrument:
    """Probe A with white noise, a constant and typical signals. Only its products are used."""
    steps, columns = KRYLOV_STEPS, sensing.size[1]
    if not isinstance(sensing.source, Tensor):  # this also checks the adjoint
        steps = min(steps, FreeSystem(sensing, like, equalise=False).steps)
    white = random_signs(PROBES, columns, like)
    # Without its mean, which a matrix of 0s and 1s would magnify.
    probes = [white - white.mean(1, keepdim=True) * (columns > PROBES**2)]
    if basis.is_identity:
        probes += [torch.zeros_like(white[:1]), white]
    else:
        probes += [torch.ones_like(white[:1]), pink(white, basis)]
    responses = _in_lanes(sensing, torch.cat(probes)[None], adjoint=False)
    peak = responses.detach().abs().amax((1, 2), keepdim=True)  # so that no square overflows
    peak = torch.where(peak > 0, peak, 1)
    noise, flat, typical = (responses / peak).split([PROBES, 1, PROBES], 1)
    tiny = torch.finfo(like.dtype).eps ** 2
    unit = (noise.square().sum((1, 2), keepdim=True) / (PROBES * columns) + tiny).sqrt()
    instrument = Instrument(sensing, unit * peak, flat / unit, unit, steps)
    rest = typical / unit - instrument.level(typical / unit) * instrument.flat
    return replace(instrument, gain=rest.square().mean((1, 2), keepdim=True) + tiny)


def pink(signs: Tensor, basis: Basis) -> Tensor:
    """Return signals of variance 1 with equal energy in each octave, as photographs have."""
    sides = as_image_shape(basis.shape)
    axes = [axis for axis in range(-2 - basis.volume, 0) if sides[axis] > 1]
    amplitude = dct_frequency(*sides[1:], basis.depth) ** (-len(axes) / 2)
    amplitude[0, 0] = float(not axes)
    amplitude = amplitude * math.sqrt(amplitude.numel()) / amplitude.norm()
    signals = signs.unflatten(1, (-1, *basis.layout)) * cast(amplitude, signs)
    signals = signals.reshape(len(signs), -1, *sides)
    for axis in axes:
        signals = AxisDCT(sides[axis], axis)(signals, inverse=True)
    return signals.flatten(1)
