"""What a parameter group may hold."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..geometry import Stiefel
from ..geometry._geoopt import geoopt
from ..geometry._parameter import is_sharded

Group = dict[str, Any]

# The state that each direction keeps, under the names that torch's Adam uses.
MOMENTS: dict[str, tuple[str, ...]] = {
    "adam": ("exp_avg", "exp_avg_sq"),
    "momentum": ("exp_avg",),
    "gradient": (),
}


def is_stiefel(param: Tensor) -> bool:
    return isinstance(getattr(param, "manifold", None), (Stiefel, geoopt.Stiefel))


def check_options(group: Group) -> None:
    """Cheap enough to run at every step, since schedulers and users edit groups freely."""
    if group["direction"] not in MOMENTS:
        raise ValueError(f"direction must be one of {list(MOMENTS)}, got {group['direction']!r}")
    for option in ("lr", "eps", "weight_decay"):
        if not group[option] >= 0:
            raise ValueError(f"{option} must be at least 0, got {group[option]}")
    betas = group["betas"]
    if not isinstance(betas, (tuple, list)) or [0 <= beta < 1 for beta in betas] != [True, True]:
        raise ValueError(f"betas must be two numbers in [0, 1), got {betas}")
    if group.get("amsgrad"):
        raise ValueError("amsgrad is not available; remove it from the parameter group")
    if group["lr"] == math.inf and not (
        group["direction"] == "gradient" and all(map(is_stiefel, group["params"]))
    ):
        raise ValueError(
            'lr=inf needs direction="gradient" and a group of Stiefel parameters only; '
            "give the others a group with a finite lr"
        )


def check_parameters(params: list[Tensor], describe: Callable[[Tensor], str]) -> None:
    seen = set()
    for param in params:
        # FSDP replaces parameters by plain shards, so a constrained one cannot be told apart.
        if is_sharded(param):
            raise ValueError(
                f"{describe(param)} is sharded (FSDP or DTensor), which hides any constraint; "
                "use DistributedDataParallel, or keep Stiefel parameters out of FSDP and give the "
                "sharded ones to torch.optim.AdamW"
            )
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
