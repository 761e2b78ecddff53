"""A deepinv physics as one of our operators."""

from typing import Any

import deepinv
import torch
from torch import Tensor

from amrf_torch.interop.samples import TOLERANCE, Parts, adjoint, as_parts, random_like
from amrf_torch.operators.base import LinearOperator, with_gradient
from amrf_torch.operators.rows import gather, scatter


def is_paired(physics: Any, images: Tensor, y: Parts) -> bool:
    """Tell whether two channels stand for real and imaginary parts, as in deepinv's MRI."""
    return _has_mri(physics) and all(t.shape[1:2] == (2,) for t in (images, *y))


def _has_mri(physics: Any) -> bool:
    if isinstance(physics, deepinv.physics.MRI | deepinv.physics.MultiCoilMRI):
        return True
    return any(map(_has_mri, getattr(physics, "physics_list", ())))


class FlatPhysics(LinearOperator):
    """Gives, as one vector, just those entries of a physics' result that are measurements.

    Args:
        physics: treats every image of a batch alike.
        image: one of its images, `(1, ...)`, of which only the shape and type are used.
        shape: of the model's signal.
        paired: see `is_paired`.
    """

    def __init__(
        self, physics: Any, image: Tensor, shape: tuple[int, ...], *, paired: bool
    ) -> None:
        probes = random_like(image, 2)
        with torch.no_grad():
            responses = as_parts(physics.A(probes))
        self._image, self._parts, self._paired = image, responses, paired
        # An entry that stays zero for two random images is filling, not a measurement.
        measured = self._join(responses).ne(0).any(0)
        self._kept, self._length = measured.nonzero()[:, 0], len(measured)
        if not measured.any():
            raise ValueError("The physics returns only zeros. Check its mask or filter.")
        super().__init__(shape, len(self._kept))
        self.physics = physics
        self._exact = self._has_exact_adjoint(probes, responses)

    @torch.no_grad()
    def _has_exact_adjoint(self, probes: Tensor, responses: Parts) -> bool:
        """Some physics give a filtered, averaged or approximate back-projection in its place."""
        lifted = adjoint(self.physics, responses)
        again = self._join(as_parts(self.physics.A(lifted)))
        y = self._join(responses)
        # <AAᴴy, y> = <Aᴴy, Aᴴy>, and <Ax, y> = <x, Aᴴy>.
        pairs = (again, y, lifted, lifted), (y, y, probes, lifted)
        products = [((a.conj() * b).sum().real, (c.conj() * d).sum().real) for a, b, c, d in pairs]
        return all((left - right).abs() <= TOLERANCE * left.abs() for left, right in products)

    def _pack(self, values: Tensor) -> Tensor:
        return torch.complex(values[:, 0], values[:, 1]) if self._paired else values

    def _unpack(self, flat: Tensor, like: Tensor) -> Tensor:
        if self._paired:
            flat = torch.stack([flat.real, flat.imag], 1)
        return (flat if like.is_complex() else flat.real).reshape(-1, *like.shape[1:])

    def _join(self, y: Parts) -> Tensor:
        return torch.cat([self._pack(part).flatten(1) for part in y], 1)

    def flatten(self, y: Parts) -> Tensor:
        """Return deepinv's y as `(batch, measurements)`."""
        given, expected = ([tuple(part.shape[1:]) for part in p] for p in (y, self._parts))
        if given != expected:
            raise ValueError(f"A sample of y has shape {given}, but the physics gives {expected}.")
        return gather(self._join(y), self._kept)

    def to_images(self, signal: Tensor) -> Tensor:
        """Return the model's signals as deepinv's images."""
        return self._unpack(signal, self._image)

    def to_flags(self, rows: Tensor) -> Tensor:
        """Lay out a flag for each measurement like y. The parts of a stack stay flat, in order."""
        flags = scatter(rows.float(), self._kept, self._length)
        if len(self._parts) == 1:
            flags = self._unpack(
                torch.complex(flags, flags) if self._paired else flags, self._parts[0]
            )
        return flags != 0

    def _forward(self, signal: Tensor) -> Tensor:
        images = self.to_images(signal).to(self._image.dtype)
        return self.flatten(as_parts(self.physics.A(images)))

    def _adjoint(self, y: Tensor) -> Tensor:
        if not self._exact:
            return with_gradient(self._differentiated, self._forward, y)
        sizes = [part[0].numel() // (1 + self._paired) for part in self._parts]
        pieces = zip(scatter(y, self._kept, self._length).split(sizes, 1), self._parts, strict=True)
        parts = [self._unpack(piece, like).to(like.dtype) for piece, like in pieces]
        return self._pack(adjoint(self.physics, parts))

    def _differentiated(self, y: Tensor) -> Tensor:
        """The gradient of a linear map is its exact adjoint."""
        dtype = self._pack(self._image).dtype
        with torch.inference_mode(False), torch.enable_grad():
            signal = torch.zeros(len(y), *self.shape, dtype=dtype, device=y.device)
            result = self._forward(signal.requires_grad_())
            return torch.autograd.grad(result, signal, y.to(result.dtype, copy=True))[0]
