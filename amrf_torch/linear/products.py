"""The product of a batch with one matrix, which is most of the work on a CPU."""

import torch
from torch import Tensor
from torch.backends import mkldnn

from amrf_torch._tensors import is_plain

# torch's own product goes to MKL, which leaves AVX-512 unused on AMD processors. oneDNN uses it on
# any, and there takes less than half the time.
_HAS_ONEDNN = torch.backends.cpu.get_cpu_capability() == "AVX512" and hasattr(
    torch.ops.mkldnn, "_linear_pointwise"
)
# With fewer multiplications, or for a few rows, its overhead outweighs that.
LEAST_WORK, LEAST_ROWS = 2**20, 8
# An exported graph must run anywhere. torch 2.6 cannot tell an export from a compilation.
_is_exporting = getattr(torch.compiler, "is_exporting", lambda: True)


def times(values: Tensor, matrix: Tensor) -> Tensor:
    """Return `values @ matrix`."""
    if _HAS_ONEDNN and matrix.ndim == 2 and matrix.dtype == torch.float32 and _pays(values, matrix):
        return torch.ops.mkldnn._linear_pointwise(values, matrix.T, None, "none", [], "")
    return values @ matrix


def _pays(values: Tensor, matrix: Tensor) -> bool:
    if torch.compiler.is_dynamo_compiling():  # one graph serves every batch size
        plain = values.is_cpu and not (values.requires_grad or matrix.requires_grad)
        return plain and not _is_exporting() and not torch._C._are_functorch_transforms_active()
    if not is_plain(values, matrix):
        return False
    rows = values.numel() // values.shape[-1]
    return rows >= LEAST_ROWS and rows * matrix.numel() >= LEAST_WORK and mkldnn.enabled
