"""The plain steps for one short sparse signal on a CPU, in NumPy.

There a step's time is nearly all the overhead of a hundred small operations, which in NumPy is a
fifth of torch's. `take_step` defines the update. This follows it line by line for its simplest
case, and a test holds the two together.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from amrf_torch._tensors import variance_floor
from amrf_torch._tracing import is_plain
from amrf_torch.estimators.ep.denoiser import Belief, Estimate
from amrf_torch.estimators.ep.link import DAMPING, Message
from amrf_torch.estimators.ep.measurement import DIVERGENCE_RANGE, NOISE_FLOOR
from amrf_torch.estimators.ep.state import EPState
from amrf_torch.estimators.ep.step import Progress
from amrf_torch.linear.system import DenseSystem
from amrf_torch.mrf.mean_field import DAMPING as FIELD_DAMPING
from amrf_torch.priors import direct

# Beyond this many values the arithmetic outweighs the overhead.
LONGEST = 2**13


def is_simple(state: EPState) -> bool:
    """Tell whether a state is of one real signal, with no basis, under a well-behaved matrix."""
    system, coherence, mrf = state.system, state.coherence, state.potentials
    return (
        state.coefficients.shape[:3] == (1, 1, 1)
        and is_plain(state.measurements, state.mean, state.noise, mrf.field, mrf.coupling)
        and type(system) is DenseSystem
        and system.columns <= LONGEST
        and all(part is None for part in (system.scales, coherence.means, coherence.momentum))
        and state.basis.is_identity
        and state.basis.bands.count == mrf.depth == mrf.coupling.numel() == 1
        and state.bounds is None
    )


def take_simple_steps(state: EPState, steps: int) -> Progress:
    """Return what so many plain steps make of a state that `is_simple`."""
    with np.errstate(all="ignore"):  # as in torch, what diverges becomes NaN, and the loop sees it
        return _take_steps(state, steps)


def _take_steps(state: EPState, steps: int) -> Progress:
    system, prior, size = state.system, state.prior, state.system.columns
    assert isinstance(system, DenseSystem) and isinstance(prior, direct.DirectPrior)
    y, gains, traces = _flat(state.measurements), _flat(system.gains), _flat(system.traces)
    rows, traces = system.rows.view(len(y), size), traces.reshape(-1, 3)
    columns, null_share, floor = rows.T, _flat(system.null_share)[0], variance_floor(rows)
    field, coupling = 2 * _flat(state.potentials.field), 4 * _flat(state.potentials.coupling)[0]
    mean, damped, near = _flat(state.mean), _flat(state.belief), _flat(prior.around)
    scalars = state.mean_variance, state.noise, state.restraint
    g, noise, restraint = (_flat(value)[0] for value in scalars)
    learned = prior.offset, prior.slope, prior.variance, prior.off_variance
    offset, slope, on, off = (_flat(value)[0] for value in learned)
    neighbour_sum = _make_neighbour_sum(state.support.shape[-2], state.support.shape[-1], y.dtype)
    around = neighbour_sum(damped - 0.5)

    for number in range(steps):
        # `observe`. The products stay in torch, whose threads the user has set.
        noise = max(noise, NOISE_FLOOR * g)
        inverse = 1 / (noise + g * gains)
        solution = (y - rows.mv(torch.from_numpy(mean)).numpy()) * inverse
        precision, live_trace, trace = inverse @ traces
        innovation = columns.mv(torch.from_numpy(solution / precision)).numpy()
        r, energy = mean + innovation, innovation @ innovation / size
        tau = floor + energy * (null_share + noise * live_trace)
        noise = floor + noise * (solution @ solution) / trace
        misfit = noise + energy * precision * g

        # `Posterior`, and the two sweeps of `Denoiser`.
        expected = offset + slope * near
        deviation, on_gain, off_gain = r - expected, on / (on + tau), off / (off + tau)
        squares = deviation * deviation
        unary = r * r * (0.5 / (off + tau)) - squares * (0.5 / (on + tau))
        unary += field + 0.5 * np.log((off + tau) / (on + tau))
        damped = damped + FIELD_DAMPING * (_sigmoid(unary + coupling * around) - damped)
        around = neighbour_sum(damped - 0.5)
        support = _sigmoid(unary + coupling * around)
        off_mean = off_gain * r
        gap = expected + on_gain * deviation - off_mean
        signal, indecision = off_mean + support * gap, support - support * support
        variance = tau * off_gain + tau * (on_gain - off_gain) * support + indecision * gap * gap

        # `DirectPrior.learn`.
        count, weighted = support.sum(), support * near
        ones, mixed, level = count + direct.MEAN_PRIOR, support @ near, support @ r
        scatter = (weighted @ near + direct.SLOPE_PRIOR * (on + tau)) / direct.REGULAR
        slope = (weighted @ r - mixed / ones * level) / (scatter - mixed / ones * mixed)
        offset = (level - mixed * slope) / ones
        on = on_gain * on_gain * (support @ squares) + direct.VARIANCE_PRIOR * on
        on = floor + on / (count * on_gain + direct.VARIANCE_PRIOR)
        off = direct.TAIL * on * (indecision.sum() / (count + 1)) ** 3
        near = neighbour_sum(signal)

        # `Link.reply`.
        divergence = min(max(variance.sum() / size / tau, DIVERGENCE_RANGE[0]), DIVERGENCE_RANGE[1])
        odds = divergence / (1 - divergence)
        share = restraint * (DAMPING if number or state.has_estimate else 1)
        mean = mean + share * (signal + odds * (signal - r) - mean)
        g = g + share * (floor + tau * odds - g)

    def tensor(values: np.ndarray | float, like: Tensor) -> Tensor:
        return torch.from_numpy(np.asarray(values, y.dtype).reshape(like.shape))

    grid, one = state.support, state.mean_variance
    offset, slope, on, off = (tensor(value, prior.offset) for value in (offset, slope, on, off))
    moments = tensor(signal, grid), tensor(variance, grid), tensor(support, grid)
    return Progress(
        Message(tensor(mean, state.mean), tensor(g, one), tensor(noise, one), None),
        Belief(
            direct.DirectPrior(offset, slope, on, off, tensor(near, grid)),
            tensor(damped, grid),
            tensor(around, grid),
        ),
        Estimate(tensor(signal, state.signal), *moments, tensor(divergence, one)),
        tensor(misfit, state.misfit),
    )


def _flat(values: Tensor) -> np.ndarray:
    return values.numpy().ravel()


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-values))


def _make_neighbour_sum(height: int, width: int, dtype: np.dtype) -> Callable:
    """Return the sum over the neighbours for flat grids. It reuses one buffer, with a zero rim."""
    padded = np.zeros((height + 2, width + 2), dtype)
    inside, flat, row = padded[1:-1, 1:-1], padded.ravel(), width + 2
    above, level, below = flat[: -2 * row], flat[row:-row], flat[2 * row :]

    def neighbour_sum(values: np.ndarray) -> np.ndarray:
        inside[:] = values.reshape(height, width)
        total = above + below
        columns = total + level
        total[1:-1] += columns[:-2] + columns[2:]
        return total.reshape(height, row)[:, 1:-1].ravel()

    return neighbour_sum
