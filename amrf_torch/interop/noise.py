"""The noise model of a deepinv physics, as `noise=`."""

from typing import Any, Literal

import deepinv
import torch
from torch import Tensor

from amrf_torch.interop.samples import Parts


def read_noise(physics: Any, y: Parts) -> Parts | Literal["poisson"] | None:
    """Return the variance of each entry of y, or None where the solver must find the noise."""
    stacked = isinstance(physics, deepinv.physics.StackedLinearPhysics)
    models = [own.noise_model for own in (physics.physics_list if stacked else [physics])]
    counts = deepinv.physics.PoissonNoise | deepinv.physics.PoissonGaussianNoise
    if len(models) == 1 and isinstance(models[0], counts):
        return "poisson"
    variances = [_variance(model, part) for model, part in zip(models, y, strict=False)]
    known = [own for own in variances if own is not None and (own > 0).all()]
    return known if len(known) == len(y) else None


def _variance(model: Any, y: Tensor) -> Tensor | None:
    if type(model) is deepinv.physics.GaussianNoise:
        sigma = model.sigma.detach().to(y.real)
        return sigma.reshape(*sigma.shape, *[1] * (y.ndim - sigma.ndim)).square().expand_as(y)
    if type(model) is deepinv.physics.LogPoissonNoise:  # y = -log(count / N0) / μ
        return torch.exp(model.mu * y.detach()) / (model.N0 * model.mu**2)
    return None


def as_option(noise: Tensor | str | None) -> dict[str, Any]:
    """Return the option for variances `(batch, M)`, without the axes along which they repeat.

    An entry that is complex holds those of its two parts.
    """
    if not isinstance(noise, Tensor):
        return {} if noise is None else {"noise": noise}
    noise = noise.real + noise.imag if noise.is_complex() else noise
    noise = noise[:1] if (noise == noise[:1]).all() else noise
    return {"noise": noise[:, :1] if (noise == noise[:, :1]).all() else noise}
