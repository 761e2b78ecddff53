"""`torch.compile`, in a form that can be copied and pickled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch


class Compiled:
    """`torch.compile(function, **options)`.

    On a CPU the default compiler calls its kernels from C++, since they are too short for Python.
    """

    def __init__(self, function: Callable, **options: Any) -> None:
        self._function, self._options = function, options
        options = {"dynamic": False} | options  # only what is marked may vary in size
        self._on_cpu = self._elsewhere = torch.compile(function, **options)
        if options.get("backend", "inductor") == "inductor" and options.get("mode") is None:
            options["options"] = {"cpp_wrapper": True} | (options.get("options") or {})
            self._on_cpu = torch.compile(function, **options)

    def on(self, device: torch.device) -> Callable:
        """Return the function for tensors on this device."""
        return self._on_cpu if device.type == "cpu" else self._elsewhere

    def __reduce__(self) -> tuple:
        return partial(Compiled, self._function, **self._options), ()
