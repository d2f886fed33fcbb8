"""What a parameter group may hold."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._compat import is_fsdp1
from ..geometry import FSDP1_ADVICE, Stiefel, geoopt, is_dtensor
from ._directions import MOMENTS

Group = dict[str, Any]

# AdamW's options that we cannot honour, and why.
REFUSED = {
    "amsgrad": "the polar step keeps no maximum of the second moment",
    "differentiable": "the step is not recorded by autograd",
}


def is_stiefel(param: Tensor) -> bool:
    manifold = getattr(param, "manifold", None)
    if manifold is None or type(manifold) is Stiefel:  # isinstance is slow for abstract bases
        return manifold is not None
    return isinstance(manifold, (Stiefel, geoopt.Stiefel))


def is_on_device(option: object) -> bool:
    """Whether reading this option would wait for a device."""
    return isinstance(option, Tensor) and not option.is_cpu


def check_options(group: Group) -> None:
    """Cheap enough to run at every step, since schedulers and users edit groups freely."""
    if group["direction"] not in MOMENTS:
        raise ValueError(f"direction must be one of {list(MOMENTS)}, got {group['direction']!r}")
    for option in ("lr", "eps", "weight_decay"):
        if not (is_on_device(group[option]) or group[option] >= 0):
            raise ValueError(f"{option} must be at least 0, got {group[option]}")
    betas = group["betas"]
    if not isinstance(betas, (tuple, list)) or [0 <= beta < 1 for beta in betas] != [True, True]:
        raise ValueError(f"betas must be two numbers in [0, 1), got {betas}")
    for option, reason in REFUSED.items():
        if group.get(option):
            raise ValueError(f"{option}=True is not available, because {reason}; leave it out")
    if group.get("fused") and group.get("foreach"):
        raise ValueError("fused and foreach cannot both be True; pass one of them")
    if group.get("capturable") and not all(
        p.is_cuda and not is_dtensor(p) for p in group["params"]
    ):
        raise ValueError(
            "capturable=True is not available, because it takes whole CUDA parameters only; "
            "leave it out"
        )
    unbounded = not is_on_device(group["lr"]) and group["lr"] == math.inf
    if unbounded and not (
        group["direction"] == "gradient" and all(map(is_stiefel, group["params"]))
    ):
        raise ValueError(
            'lr=inf needs direction="gradient" and a group of Stiefel parameters only; '
            "give the others a group with a finite lr"
        )


def check_parameters(params: list[Tensor], describe: Callable[[Tensor], str]) -> None:
    seen = set()
    for param in params:
        if is_fsdp1(param):
            raise ValueError(f"{describe(param)} {FSDP1_ADVICE}")
        manifold = getattr(param, "manifold", None)
        if is_stiefel(param):
            if param in seen:
                raise ValueError(f"{describe(param)} is listed twice; pass each parameter once")
            seen.add(param)
        elif isinstance(manifold, geoopt.Manifold) and not isinstance(manifold, geoopt.Euclidean):
            raise ValueError(
                f"{describe(param)} lies on the {type(manifold).__name__} manifold, not a Stiefel "
                "manifold; give it to geoopt.optim.RiemannianAdam"
            )
