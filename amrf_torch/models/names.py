"""A name for each sample, held in a tensor so that it is batched and traced like any result."""

import numpy as np
import torch
from torch import Tensor

from amrf_torch.bases.base import Basis

# A name keeps its first 24 ASCII characters, eight in each integer.
WORDS, WORD = 3, 8


def basis_name(basis: Basis) -> str:
    """Return a basis's own `name`, or else that of its class, as "dct" for `DCTBasis`."""
    kind = type(basis).__name__.removesuffix("Basis").lower()
    return getattr(basis, "name", None) or kind or "identity"


def encode(names: tuple[str, ...], like: Tensor) -> Tensor:
    """Return `(batch, len(names), WORDS)`. It is filled on the device, with no copy to wait for."""
    pieces = [name[WORD * k : WORD * (k + 1)] for name in names for k in range(WORDS)]
    numbers = [sum(ord(c) % 128 * 256**k for k, c in enumerate(piece)) for piece in pieces]
    words = [torch.full((), number, dtype=torch.long, device=like.device) for number in numbers]
    return torch.stack(words).reshape(len(names), WORDS).expand(len(like), -1, -1)


def decode(words: Tensor) -> np.ndarray:
    """Return the strings `(...)` that words `(..., WORDS)` stand for."""
    text = np.ascontiguousarray(words.cpu().numpy(), "<i8").view(f"S{WORDS * WORD}")[..., 0]
    return np.array(text.astype(str).tolist(), str).reshape(text.shape)  # no wider than needed
