"""Parameters that FSDP or tensor parallelism has spread over processes."""

import sys
from typing import Any

from torch import Tensor

FSDP1_ADVICE = (
    "has been flattened by FullyShardedDataParallel (FSDP1), which hides its matrices; "
    "shard the model with torch.distributed.fsdp.fully_shard instead"
)


def _dtensors() -> Any:
    # No DTensor exists before its module is imported, which is slow and not in every build.
    return sys.modules.get("torch.distributed.tensor")


def is_dtensor(tensor: object) -> bool:
    module = _dtensors()
    return module is not None and isinstance(tensor, module.DTensor)


def whole(parameter: Any) -> Tensor:
    """All the values of a parameter. For a DTensor, every process of its mesh must call this."""
    if not is_dtensor(parameter):
        return parameter.detach()
    if parameter.is_meta:
        return parameter.to_local().new_empty(parameter.shape)
    return parameter.detach().to(parameter.device_mesh.device_type).full_tensor()


def laid_out_like(values: Tensor, parameter: Any) -> Tensor:
    """``values``, which every process holds, split as ``parameter`` is. Nothing is sent."""
    if not is_dtensor(parameter):
        return values
    mesh, placements = parameter.device_mesh, parameter.placements
    return _dtensors().distribute_tensor(values, mesh, placements, src_data_rank=None)
