"""Algorithm 1: closed-form updates of the support, the variances and the signal."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_off, cast, choose, per_sample
from amrf_torch._tracing import has_values
from amrf_torch.bases import Basis
from amrf_torch.estimators.closed_form import equations
from amrf_torch.estimators.closed_form.controls import Controls, Corrections
from amrf_torch.estimators.closed_form.repairs import Repairs
from amrf_torch.estimators.dense import DenseEstimator, DenseState, Formed
from amrf_torch.linear.marginal import Marginal, Posterior
from amrf_torch.linear.sensing import Sensing
from amrf_torch.mrf.bands import Bands
from amrf_torch.mrf.graph import threshold
from amrf_torch.mrf.mean_field import mean_field

# The paper's limit on the relative change of x, in both of its loops.
TOLERANCE = 1e-3
# Of the smooth threshold: a spin is undecided within about 30% of its band's mean.
TEMPERATURE = 0.3
# The first σ², as a share of the power of y. From too high a start, detail is taken for noise.
START_NOISE = 0.01
# In a basis with frequency bands, the first ν falls as this power of frequency, as images do.
START_DECAY = 2.0
# σ² is at least this many eps times the power of y, so that C can be factored without noise.
NOISE_FLOOR = 30.0
# A coefficient that is off has at most this share of the variance that it has when on.
MAX_OFF_SHARE = 0.2
# With less than this signal-to-noise ratio when on, a node that is off could never be turned on.
MIN_ON_SNR = 2.0
# The sweeps of mean field that stand in for the paper's MAP solver before v is rounded.
MAP_SWEEPS = 10


def noise_floor(y: Tensor) -> Tensor:
    """Return the least σ² for measurements `(batch, M)`."""
    eps = torch.finfo(y.dtype).eps
    return NOISE_FLOOR * eps * (y.square().mean(1) + eps)


@dataclass(frozen=True, kw_only=True)
class ClosedFormState(DenseState):
    """Adds what Algorithm 1 carries from step to step.

    Attributes:
        signal_variance: ν, each coefficient's variance when it is on, like `coefficients`.
        posterior: the latest.
        memory: of the refiner, if there is one.
    """

    signal_variance: Tensor
    posterior: Posterior
    memory: Tensor | None = None


class ClosedForm(DenseEstimator):
    """Algorithm 1 of Suwanwimolkul et al. (2019), as printed or with repairs.

    With C = σ²I + D diag(vν) Dᵀ, a step updates:

    1. the support: v = argmin Σᵢ costᵢ·vᵢ - log p(v), by eq. (19);
    2. the variances: νᵢ = xᵢ² + αᵢ, with α the posterior variance, by eq. (21);
    3. the noise: σ² = mean √(dᵢ²/ηᵢ), with d = y - Dx and η = diag C⁻¹, by eq. (23);
    4. the coefficients: x = diag(vν) DᵀC⁻¹y, by eq. (25).

    Args:
        steps: in each stage. Without `warm_start` a sample may stop sooner.
        first_steps: likewise for the first estimate, in which every node is on.
        controls: applies the updates, and holds whatever is learned.
    """

    def __init__(
        self, repairs: Repairs, steps: int, first_steps: int, *, controls: Controls | None = None
    ) -> None:
        super().__init__()
        self.repairs, self.steps, self.first_steps = repairs, steps, first_steps
        self.name = "literal" if repairs == Repairs() else "paper"
        self.rescale = repairs.units
        self.controls = controls or Controls()

    def prepare(self, sensing: Sensing, basis: Basis, like: Tensor) -> Formed:
        if basis.bands.depth > 1:
            raise ValueError(
                "The methods 'paper' and 'literal' recover signals and images, not volumes. "
                "Use the default method, or method='ep'."
            )
        if basis.bands.graph is not None and not self.repairs.tied_mrf:
            raise ValueError("The printed fit needs a grid. With graph=, use method='paper'.")
        return super().prepare(sensing, basis, like)

    def start(self, y: Tensor, prepared: Formed, basis: Basis) -> ClosedFormState:
        """The initialisation of Algorithm 2: Algorithm 1 without its first update."""
        state = self.run(self._initial(super().start(y, prepared, basis)), use_mrf=False)
        if self.repairs.evidence and self.repairs.warm_start:
            # Mean field is slow to leave a support that is all on.
            spins = threshold(state.coefficients, basis.bands, TEMPERATURE)
            state = replace(state, support=(1 + spins) / 2)
        return state

    def gains(self) -> dict[str, Tensor]:
        values = dict(self.controls.named_parameters(recurse=False))
        return {name.removeprefix("log_"): v.exp().expand(self.steps) for name, v in values.items()}

    def forward(self, state: ClosedFormState) -> ClosedFormState:
        if not self.repairs.warm_start:
            with autocast_off(state.y.device):
                state = self._initial(state)
        return self.run(state)

    def sample_cost(self, rows: int, columns: int, basis: Basis) -> int:
        """Long runs are faster in small chunks, which stop sooner and use fewer columns."""
        if self.repairs.warm_start:
            return super().sample_cost(rows, columns, basis)
        return rows * max(rows, columns)

    def prediction_risk(self, state: ClosedFormState) -> Tensor | None:
        """Return the mean of 1/ηᵢ, the variance of a measurement given all the others.

        Without `evidence` the variances fit any y, so the model's own assessment is sounder.
        """
        return state.posterior.precision.reciprocal().mean(1) if self.repairs.evidence else None

    def signal_error(self, state: ClosedFormState) -> Tensor:
        factor = equations.inflation(state.posterior) if self.repairs.evidence else 1
        return state.spread_variance() * factor

    def _initial(self, state: DenseState) -> ClosedFormState:
        """The initialisation of Algorithm 1. All samples share it, and so one factor."""
        variance = torch.ones_like(state.coefficients[:1])
        if self.repairs.bands:
            bands = state.basis.bands
            variance = variance * bands.spread(2 ** (-START_DECAY * cast(bands.octaves, state.y)))
            variance = variance / variance.mean()
        noise = torch.full_like(state.noise, START_NOISE if self.repairs.units else 1.0)
        posterior = Marginal(state.matrix, variance, noise[:1]).posterior(state.y)
        x = torch.zeros_like(state.coefficients)
        changes: dict[str, Any] = {
            "coefficients": equations.posterior_mean(posterior) if self.repairs.one_factor else x,
            "support": torch.ones_like(state.support),
            "noise": noise,
            "signal_variance": variance.expand_as(x),
            "posterior": posterior,
        }
        return ClosedFormState(**(vars(state) | changes))

    def run(self, state: ClosedFormState, *, use_mrf: bool = True) -> ClosedFormState:
        """The loop of Algorithm 1. Without the MRF, the support stays as it is."""
        moving = torch.ones_like(state.noise, dtype=torch.bool)
        for _ in range(self.steps if use_mrf else self.first_steps):
            before, corrections = state, Corrections()
            if use_mrf:  # a network is the only part that mixed precision may reach
                corrections = self.controls.refine(
                    state.coefficients,
                    state.support,
                    state.signal_variance,
                    state.posterior,
                    state.memory,
                )
            with autocast_off(state.y.device):
                state = self._step(state, use_mrf, corrections)
            if not self.repairs.warm_start:
                state = choose(moving, state, before)
                change = (state.coefficients - before.coefficients).flatten(1).norm(dim=1)
                moving = change > TOLERANCE * before.coefficients.flatten(1).norm(dim=1)
                # Stopping changes no result, so an accelerator is not waited for.
                if moving.is_cpu and has_values(moving) and not moving.any():
                    break
        variance = equations.posterior_variance(state.posterior)
        with autocast_off(state.y.device):
            return state.with_estimate(state.coefficients, variance=variance)

    def _step(
        self, state: ClosedFormState, use_mrf: bool, corrections: Corrections
    ) -> ClosedFormState:
        repairs, y, posterior = self.repairs, state.y, state.posterior
        controls = self.controls if use_mrf else Controls()
        off = self._off_variance(state)
        support = self._support(state, off, corrections.evidence) if use_mrf else state.support

        def marginal(variance: Tensor, noise: Tensor) -> Marginal:
            prior = support * variance + (1 - support) * off
            return Marginal(state.matrix, prior, noise, skip_zeros=not repairs.evidence)

        if not repairs.one_factor:
            posterior = marginal(state.signal_variance, state.noise).posterior(y)
        variance = self._variance(state, posterior) + torch.finfo(y.dtype).eps
        if use_mrf and repairs.evidence and self._bands(state) is None:
            least = MIN_ON_SNR * state.noise / state.energies().flatten(1).mean(1)
            variance = variance + per_sample(least, variance)
        variance = controls.move_variance(state.signal_variance, variance) * corrections.gain

        residual, precision = posterior.residual, posterior.precision
        if not repairs.one_factor:
            kept = state.coefficients * (posterior.prior > 0)
            residual = y - state.sensing.forward(kept.flatten(1))
            precision = marginal(variance, state.noise).precision()
        rule = equations.pooled_noise_variance if repairs.fixed_point else equations.noise_variance
        noise = controls.move_noise(state.noise, rule(residual, precision) + noise_floor(y))

        final = marginal(variance, noise)
        if (mean := corrections.mean) is not None:
            posterior = final.posterior(y - state.sensing.forward(mean.flatten(1)))
            coefficients = mean + equations.posterior_mean(posterior)
        elif repairs.one_factor or repairs.evidence:  # the next step begins from this posterior
            posterior = final.posterior(y)
            coefficients = equations.posterior_mean(posterior)
        else:
            coefficients = final.mean(y)
        return replace(
            state,
            support=support,
            signal_variance=variance,
            noise=noise,
            posterior=posterior,
            coefficients=coefficients,
            iterations=state.iterations + 1,
            memory=corrections.memory,
        )

    def _off_variance(self, state: ClosedFormState) -> Tensor:
        """In a basis without frequency bands, a node that is off is taken to be exactly zero."""
        if not self.repairs.off_variance or state.basis.bands.count == 1:
            return state.noise.new_zeros(())
        off = equations.off_variance(state.support, state.posterior, state.basis.bands)
        return torch.minimum(off, MAX_OFF_SHARE * state.signal_variance)

    def _support(self, state: ClosedFormState, off: Tensor, bias: Tensor | float) -> Tensor:
        """The channels of a colour image share a node, so their terms add up."""
        if self.repairs.evidence:
            evidence = equations.support_evidence(state.signal_variance, off, state.posterior)
            evidence = (evidence + bias).sum(2, keepdim=True)
            return self.controls.infer_support(state.support, state.potentials, evidence)
        noise = per_sample(state.noise, state.coefficients)
        correlation = state.on_grid(state.sensing.adjoint(state.y))
        energy = state.energies()
        if self.repairs.units:
            # The equation takes DᵀD for the identity, so it is given columns of unit length.
            unit = energy.mean((2, 3, 4), keepdim=True)
            correlation, energy, noise = correlation / unit, energy / unit, noise / unit
        cost = equations.support_cost(
            state.coefficients, correlation, energy, state.signal_variance, noise
        )
        if self.repairs.units:
            cost = cost - noise.log() / 2
        evidence = -cost.sum(2, keepdim=True)
        undecided = torch.full_like(evidence, 0.5)
        support = mean_field(undecided, state.potentials, evidence, sweeps=MAP_SWEEPS)
        return (support > 0.5).to(support.dtype)

    def _variance(self, state: ClosedFormState, posterior: Posterior) -> Tensor:
        if self.repairs.fixed_point:
            energy = equations.posterior_mean(posterior).square()
            count = equations.determination(posterior)
        else:
            energy = equations.signal_variance(state.coefficients, state.signal_variance, posterior)
            count = torch.ones_like(energy)
        return equations.pooled_variance(
            energy,
            count,
            neighbours=state.basis.neighbours if self.repairs.shared_variance else None,
            bands=self._bands(state),
        )

    def _bands(self, state: ClosedFormState) -> Bands | None:
        """Return the bands that the variances are drawn towards, if any."""
        bands = state.basis.bands
        return bands if self.repairs.bands and bands.count > 1 else None

    def extra_repr(self) -> str:
        return f"steps={self.steps}"
