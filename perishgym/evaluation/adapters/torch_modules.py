"""PyTorch modules and tensors. Torch is optional, and is never imported here."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from perishgym.errors import InputError
from perishgym.models.arrays import Array


def is_module(policy: object) -> bool:
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)


def to_numpy(result: Any) -> np.ndarray:
    """Also from a tensor that carries gradients, or lies on a GPU."""
    if "torch" in sys.modules and isinstance(result, sys.modules["torch"].Tensor):
        return (result.double() if result.is_floating_point() else result).numpy(force=True)
    return np.asarray(result)


def on_arrays(module: Any) -> Callable[[Any], Array]:
    """`module` on NumPy arrays, in its evaluation mode. Each call leaves its mode as it was."""
    torch, takes_tensors = sys.modules["torch"], True
    first = next((p for p in module.parameters() if p.is_floating_point()), torch.zeros(()))

    def tensor(array: Array) -> object:
        dtype = first.dtype if array.dtype.kind == "f" else None
        return torch.tensor(array, dtype=dtype, device=first.device)

    def forward(observations: object) -> Any:
        nonlocal takes_tensors
        if not takes_tensors:
            return module(observations)
        try:
            return module(jax.tree.map(tensor, observations))
        except (TypeError, AttributeError) as error:  # its `forward` may convert arrays itself
            try:
                result, takes_tensors = module(observations), False
            except (TypeError, AttributeError):
                raise error from None
            return result

    def call(observations: object) -> Array:
        modes = [(part, part.training) for part in module.modules()]
        try:
            module.eval()
            with torch.no_grad():
                result = forward(observations)
        finally:
            for part, training in modes:
                part.training = training
        if isinstance(result, tuple | dict | torch.distributions.Distribution):
            raise InputError(
                f"The module returns a {type(result).__name__}, and a policy returns one tensor: "
                "the actions, or a score for each action. Pass a function that picks that part, "
                "or give perishgym.Stochastic a function that returns the probabilities."
            )
        return to_numpy(result)

    return call
