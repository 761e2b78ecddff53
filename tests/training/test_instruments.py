"""Training a splitting model on simulated instruments."""

import numpy as np
import pytest
import torch
from lightning import Trainer

from amrf_torch import UnrolledAdaptiveMRF
from amrf_torch.data import load_images
from amrf_torch.training import RecoveryDataModule, RecoveryModule
from amrf_torch.training.instruments import INSTRUMENTS
from amrf_torch.training.synthetic import vary

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


@pytest.mark.parametrize("kind", INSTRUMENTS)
def test_an_instrument_takes_any_size_and_colour(kind):
    shape = (20, 27) if kind == "radon" else (3, 20, 27)
    A = INSTRUMENTS[kind](shape, 0.3, np.random.default_rng(0))
    assert A(torch.ones(2, *shape)).abs().sum() > 0


def test_variations_include_flat_black_and_signed_regions():
    image, rng = load_images("photos", count=1)[0], np.random.default_rng(0)
    varied = torch.stack([vary(image, rng) for _ in range(100)]).flatten(1)
    assert 10 < ((varied.abs() < 1e-3).float().mean(1) > 0.1).sum() < 50
    assert 0 < (varied.amin(1) < 0).sum() < 15
    assert varied.abs().max() <= 1


def fit(solver, epochs):
    data = RecoveryDataModule(
        "photos",
        size=16,
        sensing="blur",
        augment="vary",
        batch_size=1,
        steps_per_epoch=2,
        denoising_epochs=1,
    )
    Trainer(max_epochs=epochs, barebones=True, limit_val_batches=0).fit(
        RecoveryModule(solver), data
    )


def test_denoising_trains_the_network_and_full_epochs_train_everything():
    def changed(epochs):
        solver = UnrolledAdaptiveMRF(
            (16, 16), "local-dct", "splitting", learn="conv", stages=2, width=4
        )
        before = {name: value.clone() for name, value in solver.named_parameters()}
        fit(solver, epochs)
        return {
            name for name, value in solver.named_parameters() if not value.equal(before[name])
        }, set(before)

    assert {name.split(".")[3] for name in changed(1)[0]} == {"refiner"}
    moved, every = changed(2)
    assert moved == every


def test_denoising_needs_a_splitting_network():
    with pytest.raises(ValueError, match="denoising_epochs"):
        fit(UnrolledAdaptiveMRF((16, 16), stages=1), 1)
