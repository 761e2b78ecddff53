"""Checks a call's y and A, and lays them out for the solver."""

import math

import torch
from torch import Tensor

from amrf_torch._tensors import Array, as_tensor, check_finite, has_values
from amrf_torch.linear.sensing import Sensing, check_dense_size, to_parts
from amrf_torch.operators.base import LinearOperator

Operator = Array | LinearOperator


def check_inputs(
    y: Array, A: Operator, shape: tuple[int, ...], complex_signal: bool
) -> tuple[Tensor, Sensing, tuple[int, ...]]:
    """Return real measurements `(samples, rows)`, the sensing map, and the batch dimensions.

    The precision is that of y, or of A where y holds integers.
    """
    given, y = y, as_tensor(y, "y")
    source = A if isinstance(A, LinearOperator) else as_tensor(A, "A")
    rows = _check_sensing(source, shape)
    if y.ndim == 0 or y.shape[-1] != rows:
        raise ValueError(
            f"y has shape {tuple(y.shape)}, expected (..., {rows}): one value for each row of A, "
            "in the last dimension."
        )
    batch = tuple(y.shape[:-1])
    if isinstance(source, Tensor):
        if source.device != y.device:
            raise ValueError(
                f"y is on {y.device} and A is on {source.device}, expected one device. "
                "Move one of them with .to()."
            )
        if "int" in str(given.dtype) or "bool" in str(given.dtype):
            y = y.to(source.real.dtype)
        if source.ndim > 2:
            y, source, batch = _pair_with_matrices(y, source)
    check_finite(y, "y")
    is_complex = source.is_complex() if isinstance(source, Tensor) else _is_complex(source, y)
    if y.is_complex() and not (is_complex or complex_signal):
        raise ValueError(
            "y is complex and A is real, so the signal is complex. "
            "Build the model with complex_signal=True, or pass y.real."
        )
    if is_complex and not y.is_complex():
        raise ValueError(
            f"A is complex but y is {y.dtype}, expected complex measurements. If only their real "
            "part was measured, pass A.real."
        )
    sensing = Sensing(source, complex_signal, is_complex or complex_signal)
    return to_parts(y.reshape(-1, rows), sensing.complex_measurements), sensing, batch


def _check_sensing(source: Tensor | LinearOperator, shape: tuple[int, ...]) -> int:
    """Return the number of measurements, once A is known to fit the signal."""
    size = math.prod(shape)
    if isinstance(source, LinearOperator):
        if source.size != size or (
            min(len(source.shape), len(shape)) > 1 and _differ(source, shape)
        ):
            raise ValueError(f"The operator acts on shape {source.shape}, expected {shape}.")
        return source.measurements
    if source.ndim < 2 or source.shape[-1] != size or source.shape[-2] == 0:
        hint = " Transpose it?" if source.ndim >= 2 and source.shape[-2] == size else ""
        raise ValueError(
            f"A has shape {tuple(source.shape)}, expected (M, {size}) or (..., M, {size}) "
            f"for signals of shape {shape}.{hint}"
        )
    check_dense_size(*source.shape[-2:])
    check_finite(source, "A")
    if has_values(source) and not source.flatten(-2).any(-1).all():
        raise ValueError("A is all zeros, so y says nothing of the signal. Check the matrix.")
    return source.shape[-2]


def _differ(operator: LinearOperator, shape: tuple[int, ...]) -> bool:
    return [n for n in operator.shape if n > 1] != [n for n in shape if n > 1]


def _pair_with_matrices(y: Tensor, matrices: Tensor) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Broadcast the batch dimensions of y and A, and flatten those of A."""
    try:
        batch = tuple(torch.broadcast_shapes(y.shape[:-1], matrices.shape[:-2]))
    except RuntimeError:
        raise ValueError(
            f"y has batch dimensions {tuple(y.shape[:-1])} and A has {tuple(matrices.shape[:-2])}; "
            "expected one matrix for all samples, or one for each."
        ) from None
    size = matrices.shape[-2:]
    if matrices.shape[:-2].numel() == 1:
        return y.expand(*batch, -1), matrices.reshape(size), batch
    return y.expand(*batch, -1), matrices.expand(*batch, *size).reshape(-1, *size), batch


@torch.no_grad()
def _is_complex(operator: LinearOperator, y: Tensor) -> bool:
    """Tell whether an operator turns a real signal into complex measurements."""
    signal = torch.arange(operator.size, device=y.device).square().remainder(97).to(y.dtype)
    response = operator(signal.reshape(operator.shape))
    if response.device != y.device:
        raise ValueError(
            f"y is on {y.device} and the operator is on {response.device}, expected one device. "
            "Move one of them with .to()."
        )
    if not (response.is_complex() and has_values(response)):
        return response.is_complex()
    return bool(response.imag.any())
