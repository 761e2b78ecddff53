"""Whether A acts on a basis like a random matrix, which is what expectation propagation assumes."""

import torch
from torch import Tensor

from amrf_torch.bases.base import Basis
from amrf_torch.estimators.search.dictionary import analyse, synthesise
from amrf_torch.models.problem import Problem
from amrf_torch.models.uncertainty import ratio, to_peak

# Where the probed coefficients lie along each axis, as shares of it: from coarse to fine.
PLACES = (0.04, 0.15, 0.37, 0.83)
# White Gaussian values have 3, counted over one channel, since channels may be measured apart.
KURTOSIS = 8.0
# Less than this share of a column's own energy in all its products with the others is rounding.
LEAKAGE = 1e-4


@torch.no_grad()
def looks_random(problem: Problem, basis: Basis) -> Tensor:
    """Tell for each sample whether a column's products with all the others look like white noise.

    A blur, a mask or blocks tie each column to a few others instead.
    """
    sensing, (height, width) = problem.sensing, basis.layout[1:]
    places = [int(share * height) * width + int(share * width) for share in PLACES]
    index = torch.tensor(places, device=problem.y.device)[:, None]
    atoms = synthesise(
        basis, problem.y.new_zeros(len(PLACES), sensing.size[1]).scatter(1, index, 1)
    )
    if sensing.per_sample:
        atoms, index = atoms[:, None], index.repeat_interleave(len(problem.y), 0)
    images = sensing.adjoint(to_peak(sensing.forward(atoms))[0]).flatten(0, -2)
    squares = to_peak(analyse(basis, images))[0].square()
    others = squares.scatter(1, index, 0)
    leakage = others.sum(1)
    kurtosis = ratio(others.square().sum(1) * height * width, leakage.square())
    white = (kurtosis < KURTOSIS) & (leakage > LEAKAGE * squares.sum(1))
    return white.reshape(len(PLACES), -1).all(0).expand(len(problem.y))
