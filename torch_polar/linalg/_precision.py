"""The precisions that arithmetic is raised to."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._compat import no_autocast


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    """``dtype``, or its single-precision kind if it is a half type."""
    return torch.promote_types(dtype, torch.float32)


def doubled(x: Tensor) -> Tensor:
    """``x`` in double precision, which neither autocast nor TF32 lowers. MPS has none."""
    if x.dtype in (torch.float64, torch.complex128) or x.is_mps:
        return x
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


class _FullPrecisionProducts:
    """Turns off TF32 and bfloat16 in float32 products, which torch sets for the whole process.

    Threads may overlap, so the last to leave puts the user's settings back.
    """

    def __init__(self) -> None:
        self.backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
        self.lock, self.users = threading.Lock(), 0
        self.lowered: dict[int, str] = {}

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            for index, backend in enumerate(self.backends):
                if (setting := backend.fp32_precision) not in ("none", "ieee"):
                    self.lowered[index], backend.fp32_precision = setting, "ieee"

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            while self.lowered and not self.users:
                index, setting = self.lowered.popitem()
                self.backends[index].fp32_precision = setting


_full_precision_products = _FullPrecisionProducts()


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """No autograd graph, and neither autocast nor TF32 to lower the precision."""
    with torch.no_grad(), no_autocast(), _full_precision_products:
        yield
