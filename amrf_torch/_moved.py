"""Modules that have moved stay importable, and their pickles loadable, under their old names."""

import sys
from importlib import import_module

MOVED = {
    "estimators.controls": "estimators.closed_form.controls",
    "estimators.equations": "estimators.closed_form.equations",
    "estimators.repairs": "estimators.closed_form.repairs",
    "estimators.marginal": "linear.marginal",
    "estimators.ep_coherence": "estimators.ep.coherence",
    "estimators.ep_linear": "estimators.ep.measurement",
    "estimators.ep_step": "estimators.ep.step",
    "estimators.ep_tuning": "estimators.ep.tuning",
    "estimators.ep_refine": "priors.refine",
    "estimators.prior_bands": "priors.bands",
    "estimators.prior_direct": "priors.direct",
    "estimators.prior_mixture": "priors.mixture",
    "estimators.refiner": "priors.refiner",
    "operators.block_system": "linear.block_system",
    "operators.cache": "linear.cache",
    "operators.columns": "linear.columns",
    "operators.factory": "linear.factory",
    "operators.free_system": "linear.free_system",
    "operators.krylov": "linear.krylov",
    "operators.sensing": "linear.sensing",
    "operators.system": "linear.system",
}


def keep_old_names() -> None:
    """Make each old name stand for the module itself, so that there is one copy of its state."""
    for old, new in MOVED.items():
        package, _, name = f"amrf_torch.{old}".rpartition(".")
        module = sys.modules[f"{package}.{name}"] = import_module(f"amrf_torch.{new}")
        setattr(import_module(package), name, module)
