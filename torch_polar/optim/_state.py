"""Saved optimizer state: checking it, and fitting it to a parameter's device and dtype."""

from typing import Any

import torch
from torch import Tensor

from ..linalg._precision import at_least_single
from ._groups import Group, is_stiefel

State = dict[str, Any]

VERSION = 1


def fitted(state: State, param: Tensor) -> State:
    """A copy of ``state`` for ``param``. A Stiefel parameter's is never in half precision."""
    dtype = at_least_single(param.dtype) if is_stiefel(param) else param.dtype
    result = {
        name: value.to(param.device, dtype, copy=True) if isinstance(value, Tensor) else value
        for name, value in state.items()
        if name != "step"
    }
    if "step" in state:
        step = int(state["step"])
        counter = torch.tensor(step, dtype=torch.float32, device="cpu")  # as AdamW keeps it
        result["step"] = step if is_stiefel(param) else counter
    return result


def check_saved(value: Tensor, param: Tensor, what: str) -> None:
    if value.shape != param.shape or value.is_complex() != param.is_complex():
        raise ValueError(
            f"the saved {what} is {value.dtype} of shape {tuple(value.shape)}, but the parameter "
            f"is {param.dtype} of shape {tuple(param.shape)}; build the optimizer as when saved"
        )


def restored(saved: dict[str, Any], groups: list[Group]) -> dict[Tensor, State]:
    """The state of each parameter of ``groups`` in the state dict ``saved``, checked."""
    if saved.get("version", VERSION) > VERSION:
        raise ValueError(
            f"the state has format version {saved['version']}, and this torch_polar reads up to "
            f"{VERSION}; upgrade it"
        )
    sizes, saved_sizes = ([len(g["params"]) for g in gs] for gs in (groups, saved["param_groups"]))
    if sizes != saved_sizes:
        raise ValueError(
            f"the saved groups hold {saved_sizes} parameters, but the optimizer's hold {sizes}; "
            "build the optimizer as when saved"
        )
    states = {}
    for group, saved_group in zip(groups, saved["param_groups"], strict=True):
        for param, key in zip(group["params"], saved_group["params"], strict=True):
            if key in saved["state"]:
                for name, value in saved["state"][key].items():
                    if name != "step" and isinstance(value, Tensor):
                        check_saved(value, param, f"{name} of parameter {key}")
                states[param] = fitted(saved["state"][key], param)
    return states


def saved_factors(saved: dict[str, Any], owned: list[Tensor]) -> list[Tensor]:
    """The values in the state dict ``saved`` of the parameters that ``from_shapes`` made."""
    factors = saved.get("factors", [])
    if len(factors) != len(owned):
        raise ValueError(
            f"the state carries {len(factors)} factors, but the optimizer made {len(owned)} of "
            "its own; a state from from_shapes() loads into from_shapes(), and no other does"
        )
    for index, (value, factor) in enumerate(zip(factors, owned, strict=True)):
        check_saved(value, factor, f"factor {index}")
    return factors
