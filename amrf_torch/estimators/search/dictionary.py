"""The map from coefficients to measurements, Φ = A·synthesis, through its columns."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from amrf_torch.bases import Basis
from amrf_torch.linear.columns import WEAKEST
from amrf_torch.linear.free_system import random_signs
from amrf_torch.linear.sensing import Sensing

# Up to this many entries Φ is formed. Beyond, each column that is needed costs a product with A.
FORMED = 2**22
# These many estimate each column's norm to a tenth. The estimates only rank candidates.
PROBES = 48
# The entries of the signals that go through A at once.
PRODUCT_ENTRIES = 2**21
# The gain in log probability for which values count as alike. One value, or equal norms, give 0.
ALIKE_GAIN = 0.1


def precise(values: Tensor) -> Tensor:
    """Return values in double precision, which nearly parallel columns need, where there is any."""
    return values if values.device.type == "mps" else values.double()


@dataclass(frozen=True)
class Dictionary:
    """Φ. A node has C columns, one for each channel and each part of a complex number.

    Attributes:
        dtype: in which products with A are taken.
        formed: every column, `(1 or batch, nodes, C, M)`, or None if they are too many.
        norms: the root mean square norm of each node's columns, `(1 or batch, nodes)`.
        alike: whether a sample's values share one variance, `(1 or batch, 1)`. Otherwise their
            parts of y do, and a short column has a large value.
    """

    sensing: Sensing
    basis: Basis
    dtype: torch.dtype
    formed: Tensor | None
    norms: Tensor
    alike: Tensor

    @classmethod
    def of(cls, sensing: Sensing, basis: Basis, like: Tensor) -> "Dictionary":
        """Form Φ or estimate its norms. Size alone decides, so equal maps are treated alike."""
        rows, columns = sensing.size
        self = cls(sensing, basis, like.dtype, None, like, like.new_zeros(1, 1, dtype=torch.bool))
        if sensing.per_sample or rows * columns <= FORMED:
            formed = self._form(like)
            return replace(self, formed=formed, norms=node_norms(formed))
        with torch.no_grad():
            signs = random_signs(PROBES, rows, like).split(max(1, PRODUCT_ENTRIES // columns))
            energy = sum(self.correlate(part).square().mean(2).sum(0) for part in signs)
        return replace(self, norms=(energy / PROBES).sqrt()[None])  # type: ignore[union-attr]

    @property
    def nodes(self) -> int:
        """The size of the MRF's grid."""
        return self.basis.layout[1] * self.basis.layout[2]

    @property
    def channels(self) -> int:
        """C."""
        return self.sensing.size[1] // self.nodes

    @property
    def unit(self) -> Tensor:
        """The root mean square norm of all columns, `(1 or batch, 1)`."""
        return self.norms.square().mean(1, keepdim=True).sqrt()

    def select_samples(self, index: Tensor) -> "Dictionary":
        """Keep some samples of whatever is not shared."""
        parts = {name: getattr(self, name) for name in ("formed", "norms", "alike")}
        own = {name: v[index] for name, v in parts.items() if v is not None and len(v) > 1}
        return replace(self, **own)

    def columns(self, nodes: Tensor) -> Tensor:
        """Return the columns of the nodes `(batch, K)`, as `(batch, K, C, M)`."""
        if self.formed is not None:
            samples = torch.arange(len(self.formed), device=nodes.device)
            return self.formed[samples[:, None], nodes]
        size = self.sensing.size[1]
        places = nodes[..., None] * self.channels + torch.arange(self.channels, device=nodes.device)
        columns = []
        for part in places.reshape(-1, 1).split(max(1, PRODUCT_ENTRIES // size)):
            unit = part.new_zeros(len(part), size, dtype=self.dtype).scatter_(1, part, 1)
            columns.append(
                self.sensing.forward(self.synthesise(unit.view(len(part), self.nodes, -1)))
            )
        return precise(torch.cat(columns)).unflatten(0, places.shape)

    def correlate(self, values: Tensor) -> Tensor:
        """Return Φᵀ times `(batch, M)`, as `(batch, nodes, C)`."""
        if self.formed is None:
            return precise(self._analyse(self.sensing.adjoint(values.to(self.dtype))))
        return (values[:, None] @ self.formed.flatten(1, 2).mT).view(len(values), self.nodes, -1)

    def lengths(self, norms: Tensor) -> Tensor:
        """Return norms `(batch, K)` that are safe to divide by."""
        return torch.maximum(norms, WEAKEST * self.unit)

    def scales(self, norms: Tensor) -> Tensor:
        """Return what to divide columns of these norms by, to give their values one variance."""
        return torch.where(self.alike, self.unit, self.lengths(norms))

    @torch.no_grad()
    def adapted(self, coefficients: Tensor) -> "Dictionary":
        """Set `alike` to what makes the non-zeros of `(batch, nodes, C)` more probable."""
        energy, lengths = coefficients.square().sum(2), self.lengths(self.norms)
        on = energy > 0
        spread = ((energy * lengths**2).sum(1) / energy.sum(1)).log()
        gain = (on * (spread[:, None] / 2 - lengths.log())).sum(1, keepdim=True)
        return replace(self, alike=gain > ALIKE_GAIN)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """Map `(batch, nodes, C)` to flat signals."""
        return synthesise(self.basis, coefficients.mT.flatten(1))

    def _analyse(self, signal: Tensor) -> Tensor:
        return analyse(self.basis, signal).unflatten(-1, (-1, self.nodes)).mT

    def _form(self, like: Tensor) -> Tensor:
        rows, columns = self.sensing.size
        if isinstance(self.sensing.source, Tensor):
            matrix = self.sensing.matrix(precise(like))
        elif rows > columns:  # in fewer products
            matrix = self.sensing.forward(
                torch.eye(columns, dtype=like.dtype, device=like.device)
            ).T
        else:
            matrix = self.sensing.matrix(like)
        return self._analyse(precise(matrix).reshape(-1, rows, columns)).movedim(1, 3).contiguous()


def node_norms(columns: Tensor) -> Tensor:
    """Return the root mean square norm of each node's columns `(..., C, M)`."""
    return torch.linalg.vector_norm(columns, dim=(-2, -1)) / columns.shape[-2] ** 0.5


def analyse(basis: Basis, signal: Tensor) -> Tensor:
    """Map flat signals, complex ones in parts, to flat coefficients."""
    if basis.is_identity:
        return signal
    return basis.analyse(signal.unflatten(-1, (-1, *basis.shape))).reshape(signal.shape)


def synthesise(basis: Basis, coefficients: Tensor) -> Tensor:
    """Invert `analyse`."""
    if basis.is_identity:
        return coefficients
    parts = coefficients.unflatten(-1, (-1, *basis.shape))
    return basis.synthesise(parts).reshape(coefficients.shape)
