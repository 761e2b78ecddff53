"""Algorithm 1 of the paper, as printed and repaired."""

from amrf_torch.estimators.closed_form.estimator import (
    START_NOISE,
    TEMPERATURE,
    TOLERANCE,
    ClosedForm,
    ClosedFormState,
    noise_floor,
)

__all__ = [
    "START_NOISE",
    "TEMPERATURE",
    "TOLERANCE",
    "ClosedForm",
    "ClosedFormState",
    "noise_floor",
]
