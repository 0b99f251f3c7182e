"""Calls a compiled function whose result the host needs at once.

Waking a thread takes about as long as a light step does. So a light step is not split between
cores, and the caller stays awake for it.
"""

import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_LIGHT_FLOPS = 1.5e6
UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_AWAKE_SECONDS = 3e-4


class LowLatencyJit:
    """Like `jax.jit`, for arguments whose shapes never change."""

    def __init__(self, function: Callable[..., Any]):
        self._function, self._light = function, False
        self._compiled: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}

    def __call__(self, *arguments: object) -> Any:
        if self._compiled is None:
            self._compiled = jax.jit(self._function)
            if jax.default_backend() == "cpu":
                cost = self._compiled.lower(*arguments).cost_analysis() or {}
                self._light = cost.get("flops", np.inf) < _LIGHT_FLOPS
            if self._light:
                self._compiled = jax.jit(self._function, compiler_options=UNSPLIT)
        return self._compiled(*arguments)

    def wait_for(self, result: Any) -> np.ndarray:
        """A read-only NumPy view of one of its results."""
        if self._light and hasattr(os, "sched_yield"):
            deadline = time.perf_counter() + _AWAKE_SECONDS
            while not result.is_ready() and time.perf_counter() < deadline:
                os.sched_yield()
        return np.asarray(result)
