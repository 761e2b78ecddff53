import pickle
from importlib import import_module

import pytest

from amrf_torch._moved import MOVED


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_module_name_stands_for_the_new_module(old, new):
    assert import_module(f"amrf_torch.{old}") is import_module(f"amrf_torch.{new}")


def test_a_pickle_finds_a_class_under_its_old_module():
    found = pickle.loads(b"camrf_torch.estimators.repairs\nRepairs\n.")
    assert found is import_module("amrf_torch.estimators.closed_form.repairs").Repairs
