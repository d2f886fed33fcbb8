"""From the files that were named to the arrays that a solver takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._text import shape_text, size_text
from ..io import StoredTensor, open_tensor
from ..io._limits import available_memory
from ._options import FitOptions, Model, Sample
from ._processes import Processes

# The file of the data and that of its gaps, inside tensorly, and whom to credit.
SAMPLES = {
    Sample.INDIAN_PINES: (
        "Indian_pines_corrected.npy",
        None,
        "Baumgardner, Biehl and Landgrebe 2015, CC BY 3.0",
    ),
    Sample.KINETIC: (
        "Kinetic.npy",
        "Kinetic_missing.npy",
        "Nikolajsen, Booksh, Hansen and Bro 2003",
    ),
}
# A fit in memory also needs room for the file's own copy and for the solver's products.
_HEADROOM = 3


@dataclass(frozen=True)
class Data:
    """The whole problem as it is stored, and this process's part of it.

    Attributes:
        sources: Every input, unread.
        observed: The whole mask, unread.
        tensor: This process's shard, or its stack of tensors in a joint fit.
        mask: The same shard of the mask.
        memory: The budget for streaming, or None if ``tensor`` is in memory.
    """

    sources: list[StoredTensor]
    observed: StoredTensor | None
    dtype: torch.dtype
    tensor: Any
    mask: Any = None
    memory: int | None = None
    shard_mode: int = 0


def load_data(options: FitOptions, processes: Processes) -> Data:
    sources = _open_sources(options)
    first, dtype = sources[0], _working_dtype(options, sources)
    size = len(sources) * prod(first.shape) * dtype.itemsize // processes.count
    budget = options.memory or available_memory() // (_HEADROOM * processes.on_this_machine)
    streams = first.streams and options.model is Model.TUCKER and not options.joint
    # Each read checks the memory for itself, but not for the others of a joint fit.
    if size > budget and not streams and (options.memory or options.joint):
        raise ValueError(
            f"the data take {size_text(size)}, over the budget of {size_text(budget)}, and only a "
            "Tucker fit of one .npy, HDF5, MATLAB v7.3 or other uncompressed array can stream; "
            "convert the file or raise --memory"
        )
    if options.joint:
        if len(sources) < processes.count:
            raise ValueError(f"{len(sources)} inputs for {processes.count} processes; start fewer")
        mine = sources[processes.share(len(sources))]
        stack = torch.stack([source.read(dtype).to(processes.device) for source in mine])
        return Data(sources, None, dtype, stack)

    long_enough = [m for m, n in enumerate(first.shape) if n >= processes.count]
    mode = max(long_enough, key=first.strides.__getitem__, default=None)
    if mode is None or (processes.count > 1 and options.model is not Model.TUCKER):
        raise ValueError(
            "only a joint fit, or a Tucker fit with a mode as long as the number of processes, "
            "can be shared out; run this one without torchrun"
        )
    observed = _open_mask(options, first)
    span = processes.share(first.shape[mode])
    tensor = _narrow(first, mode, span)
    mask = _narrow(observed, mode, span) if observed else None
    if size > budget and streams:
        return Data(sources, observed, dtype, tensor, mask, budget, mode)
    loaded_mask = mask.read().to(processes.device) if mask else None
    loaded = tensor.read(dtype).to(processes.device)
    return Data(sources, observed, dtype, loaded, loaded_mask, None, mode)


def label(source: StoredTensor) -> str:
    return f"{source.path} [{source.key}]" if source.key else str(source.path)


def _sample_file(name: str) -> StoredTensor:
    # Read in place: tensorly's loaders convert to whichever backend is the current one.
    spec = find_spec("tensorly")
    if spec is None or spec.origin is None:
        raise ValueError("the samples ship with tensorly, which is missing; pip install tensorly")
    return open_tensor(Path(spec.origin).parent / "datasets" / "data" / name)


def _open_sources(options: FitOptions) -> list[StoredTensor]:
    if options.sample:
        return [_sample_file(SAMPLES[options.sample][0])]
    count = max(len(options.inputs), len(options.keys))
    # One file serves for every key, and one key for every file.
    paths = list(options.inputs) * count
    keys: list[Any] = [*options.keys] * count or [None] * count
    sources = [open_tensor(path, key) for path, key in zip(paths[:count], keys, strict=False)]
    for source in sources:
        if source.ndim < 2 or 0 in source.shape:
            raise ValueError(
                f"{label(source)} has the shape {source.shape}; a fit needs a matrix or tensor "
                "with at least one entry"
            )
        if source.shape != sources[0].shape:
            raise ValueError(
                f"a joint fit needs inputs of one shape, but {label(sources[0])} is "
                f"{shape_text(sources[0].shape)} and {label(source)} is {shape_text(source.shape)}"
            )
    return sources


def _working_dtype(options: FitOptions, sources: list[StoredTensor]) -> torch.dtype:
    """Single precision for data stored so, else double: integers and halves then agree."""
    is_complex = any(source.dtype.kind == "c" for source in sources)
    if options.dtype:
        dtype: torch.dtype = getattr(torch, options.dtype.value)
        if is_complex and not dtype.is_complex:
            raise ValueError("the data are complex; use --dtype complex64 or complex128")
        return dtype
    single = all(source.stored_dtype in ("float32", "complex64") for source in sources)
    dtype = torch.float32 if single else torch.float64
    return dtype.to_complex() if is_complex else dtype


def _open_mask(options: FitOptions, tensor: StoredTensor) -> StoredTensor | None:
    """True where an entry is observed by every account, computed slab by slab."""
    tests: list[Callable[[Any], np.ndarray]] = []
    if options.missing:
        tests.append(lambda at: ~np.isnan(tensor[at]))
    if options.sample and (name := SAMPLES[options.sample][1]):
        gaps = _sample_file(name)
        tests.append(lambda at: ~gaps[at])
    if options.mask or options.mask_key:
        given = open_tensor(options.mask or options.inputs[0], options.mask_key)
        if given.shape != tensor.shape:
            raise ValueError(
                f"the mask {label(given)} is {shape_text(given.shape)}; it must have the shape of "
                f"the data, {shape_text(tensor.shape)}"
            )
        tests.append(lambda at: _as_mask(given, at))
    if not tests:
        return None
    return replace(
        tensor, stored_dtype="bool", _fetch=lambda at: np.all([test(at) for test in tests], axis=0)
    )


def _as_mask(mask: StoredTensor, at: Any) -> np.ndarray:
    values = mask[at]
    if not ((values == 0) | (values == 1)).all():
        raise ValueError(f"the mask {label(mask)} must hold only 1 (observed) and 0 (missing)")
    return values == 1


def _narrow(tensor: StoredTensor, mode: int, span: slice) -> StoredTensor:
    def fetch(at: tuple[slice, ...]) -> Any:
        moved = slice(at[mode].start + span.start, at[mode].stop + span.start, at[mode].step)
        return tensor._fetch((*at[:mode], moved, *at[mode + 1 :]))

    shape = (*tensor.shape[:mode], span.stop - span.start, *tensor.shape[mode + 1 :])
    return replace(tensor, shape=shape, _fetch=fetch)
