"""Turns what users pass into checked tensors, weights and modes."""

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._coordinates import Coordinates
from ...linalg import DTYPES
from .._checks import is_integer


def _from_numpy(array: np.ndarray, name: str) -> Tensor:
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got dtype {array.dtype}")
    native = np.dtype(f"{kind}{min(size, 16 if kind == 'c' else 8)}")
    # torch's complex128 kernels crash on an address that is no multiple of the item size.
    offsets = (array.ctypes.data, *array.strides)
    if array.dtype != native or any(offset < 0 or offset % size for offset in offsets):
        array = array.astype(native)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # nor written
        return torch.from_numpy(array)


def holds_masked(value: Any) -> bool:
    """Whether this is a NumPy masked array, or a list with one in it."""
    if isinstance(value, list | tuple):
        return any(holds_masked(x) for x in value if type(x) not in (int, float))
    return isinstance(value, np.ma.MaskedArray)


def as_torch(value: Any, name: str) -> Tensor:
    """``value`` as a dense tensor outside autograd, sharing its memory where possible."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be dense, got layout {value.layout}; use .to_dense()")
        return value.detach()
    if holds_masked(value):
        raise TypeError(f"{name} is a masked array; tucker takes one, or else use its .filled()")
    if type(value).__module__.startswith("pyttb") and hasattr(value, "data"):
        value = value.data
    if not isinstance(value, list | tuple) and not hasattr(value, "__array__"):
        raise TypeError(f"{name} must be a tensor or a NumPy array, got {type(value).__name__}")
    return _from_numpy(np.asarray(value), name)


def working_dtype(given: torch.dtype, wanted: torch.dtype | None = None) -> torch.dtype:
    """Half types are fitted in single precision, integers in double."""
    if wanted is None:
        if given.is_floating_point or given.is_complex:
            return given if given in DTYPES else DTYPES[2 * given.is_complex]
        return torch.float64
    if wanted not in DTYPES:
        raise TypeError(f"dtype must be one of {', '.join(map(str, DTYPES))}, got {wanted!r}")
    if given.is_complex and not wanted.is_complex:
        raise TypeError(f"dtype {wanted} would drop the imaginary part; use {wanted.to_complex()}")
    return wanted


def as_floating(value: Any, name: str) -> Tensor:
    tensor = as_torch(value, name)
    return tensor.to(working_dtype(tensor.dtype)).resolve_conj()


def check_shape(shape: Sequence[int], least_order: int = 2, name: str = "tensor") -> None:
    if len(shape) < least_order:
        raise ValueError(
            f"{name} must have at least {least_order} modes, got shape {tuple(shape)}; reshape it"
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty (shape {tuple(shape)}); every mode needs an entry")


def _is_lazy(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return isinstance(value, np.memmap)
    return all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))


class Array:
    """A dense array in memory or on disk, checked on this process alone and not yet read."""

    def __init__(self, value: Any, name: str, least_order: int = 2) -> None:
        self.lazy, self.name = _is_lazy(value), name
        self.array = value if self.lazy else as_torch(value, name)
        self.shape = tuple(map(int, self.array.shape))
        check_shape(self.shape, least_order, name)
        corner = as_torch(value[(slice(1),) * len(self.shape)], name) if self.lazy else self.array
        self.dtype, self.device = corner.dtype, corner.device

    def outermost(self, first: int) -> int:
        """The mode, from ``first`` on, along which slabs are cheapest to read."""
        array = self.array
        strides = array.stride() if isinstance(array, Tensor) else getattr(array, "strides", None)
        modes = [mode for mode in range(first, len(self.shape)) if self.shape[mode] > 1] or [first]
        return max(modes, key=lambda mode: abs(strides[mode])) if strides else modes[0]

    def read(self, mode: int, start: int, stop: int) -> Tensor:
        if not self.lazy and stop - start == self.shape[mode]:
            return self.array
        return as_torch(self.array[(slice(None),) * mode + (slice(start, stop),)], self.name)


def stacked(tensors: Any) -> Any:
    """A set of tensors as one, with the set along axis 0."""
    if not isinstance(tensors, list | tuple):
        return tensors
    if not tensors:
        raise ValueError("tensors is empty; pass at least one tensor")
    members = [as_floating(tensor, f"tensors[{i}]") for i, tensor in enumerate(tensors)]
    for i, member in enumerate(members):
        if member.shape != members[0].shape:
            raise ValueError(
                f"the tensors must have one shape, but tensors[0] has {tuple(members[0].shape)} "
                f"and tensors[{i}] has {tuple(member.shape)}"
            )
    dtype = reduce(torch.promote_types, (member.dtype for member in members))
    return torch.stack([member.to(dtype) for member in members])


def as_weights(weights: Any, count: int) -> Tensor | None:
    """The paper's α in double precision, or None if not given."""
    if weights is None:
        return None
    values = as_floating(weights, "weights").cpu()
    if values.shape != (count,):
        raise ValueError(
            f"weights must hold one number for each of the {count} tensors, "
            f"got shape {tuple(values.shape)}"
        )
    if values.is_complex() or not ((values >= 0) & values.isfinite()).all():
        raise ValueError(f"weights must be real, finite and ≥ 0, got {values.tolist()}")
    return values.double()


def as_modes(
    modes: Any, order: int, name: str, names: Coordinates | None = None
) -> tuple[int, ...]:
    """Distinct modes, in the order given. Negative ones count from the end."""
    listed = list(modes) if np.iterable(modes) and not isinstance(modes, str) else [modes]
    listed = [names.index(x) if names and isinstance(x, str) else x for x in listed]
    for mode in listed:
        if not is_integer(mode) or not -order <= mode < order:
            raise ValueError(
                f"{name} must be among 0 to {order - 1} for a tensor of order {order}, got {mode!r}"
            )
    result = tuple(int(mode) % order for mode in listed)
    if len(set(result)) < len(result):
        raise ValueError(f"{name} must not repeat a mode, got {tuple(listed)}")
    return result
