import pytest
import torch


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def pytest_configure(config):
    # Tests of shapes, devices and gradients pose hopeless problems on purpose. Those of quality
    # turn this warning back into an error with `tests.helpers.no_false_alarm`.
    config.addinivalue_line("filterwarnings", "ignore::amrf_torch.ReliabilityWarning")
