"""The precisions that arithmetic is raised to."""

import torch
from torch import Tensor


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    """``dtype``, or its single-precision kind if it is a half type."""
    return torch.promote_types(dtype, torch.float32)


def doubled(x: Tensor) -> Tensor:
    """``x`` in double precision, which neither autocast nor TF32 lowers. MPS has none."""
    if x.dtype in (torch.float64, torch.complex128) or x.is_mps:
        return x
    return x.to(torch.complex128 if x.is_complex() else torch.float64)
