"""Packing a tensor into bytes or into a file."""

import io
import json
import math
import os
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

from .._atomic import atomic_path
from .._coordinates import coordinates_of
from ._budget import Budget, Goal, Survey
from ._container import MAGIC, SIGNATURE, VERSION, Footer
from ._decode import PackedTensor
from ._errors import OutOfReachError
from ._original import Original
from ._source import Source, tile_shape

Progress = Callable[[int, int], object]


def encode(
    x: Any,
    *,
    max_error: float | None = None,
    max_abs_error: float | None = None,
    ratio: float | None = None,
    fill_value: complex | None = None,
    tile: int | Sequence[int] | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> bytes:
    """Pack a tensor into as few bytes as an error allows, or as accurately as a size allows.

    The limits hold for what `decode` returns, in the data's own type. NaNs, infinities and fill
    values come back exactly, and count in neither the error nor the norm.

    Args:
        x: Real, complex or integer data: a tensor, a NumPy array, an xarray ``DataArray``, or an
            array on disk such as `open_tensor`, h5py and Zarr give, which is read tile by tile.
        max_error: The limit on ‖x − decoded‖ / ‖x‖, in the Frobenius norm. 0 loses nothing.
        max_abs_error: The limit on the error of every entry. It may go with ``max_error``.
        ratio: The data's bytes over the result's, at least. Do not give an error with it. Data
            from `open_tensor` count in the type that their file has.
        fill_value: A number that marks gaps, such as -9999.
        tile: The shape of the blocks that are packed separately. Smaller ones save memory and make
            a region quicker to decode, but cost bytes. By default, up to five million entries.
        metadata: Anything that JSON can hold, to keep with the data.

    Returns:
        The packed bytes, for `decode` or `PackedTensor`. See docs/codec.md.

    Raises:
        ValueError: If the limits make no sense, or ``ratio`` leaves no room for header and gaps.

    Example:
        >>> import torch, torch_polar as tp
        >>> x = torch.linspace(0, 30, 64 * 48 * 32).sin().reshape(64, 48, 32)
        >>> data = tp.io.encode(x, max_error=1e-3)
        >>> bool((tp.io.decode(data) - x).norm() <= 1e-3 * x.norm()), len(data) < x.nbytes / 100
        (True, True)
    """
    buffer = io.BytesIO()
    write_packed(buffer, x, Goal(max_error, max_abs_error, ratio), fill_value, tile, metadata, None)
    return buffer.getvalue()


def encode_file(
    x: Any,
    path: str | os.PathLike[str],
    *,
    max_error: float | None = None,
    max_abs_error: float | None = None,
    ratio: float | None = None,
    fill_value: complex | None = None,
    tile: int | Sequence[int] | None = None,
    metadata: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> PackedTensor:
    """Pack a tensor into a file, with only one tile of it in memory at a time.

    The file is written atomically. The arguments that are not listed here are those of `encode`.

    Args:
        path: The file, by custom with the suffix ``.tpz``.
        overwrite: Whether to replace a file that exists.
        progress: Called after each tile with the number of tiles done, and of all.

    Returns:
        The packed tensor, which knows its size and its errors.

    Example:
        >>> import numpy as np, tempfile, torch_polar as tp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     packed = tp.io.encode_file(np.eye(100), f"{folder}/eye.tpz", max_abs_error=0.01)
        >>> packed.shape, packed.abs_error <= 0.01
        ((100, 100), True)
    """
    goal = Goal(max_error, max_abs_error, ratio)
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        write_packed(file, x, goal, fill_value, tile, metadata, progress)
    return PackedTensor(path)


def write_packed(
    file: BinaryIO,
    x: Any,
    goal: Goal,
    fill_value: complex | None,
    tile: int | Sequence[int] | None,
    metadata: Mapping[str, Any] | None,
    progress: Progress | None,
    marks: Sequence[Any] = (),
) -> None:
    """``marks`` are further numbers of the data's type to treat as the ``fill_value`` is."""
    source = Source.of(x, fill_value)
    marks = [*marks] if source.fill_value is None else [source.fill_value, *marks]
    shape, number = source.shape, source.number
    unpacked = math.prod(shape) * number.itemsize
    size = int(getattr(x, "stored_bytes", unpacked))
    notes = _notes(x, metadata, size / goal.ratio if goal.ratio else math.inf)
    notes |= {"stored_bytes": size} if size != unpacked else {}
    footer = Footer(number, shape, tile_shape(shape, tile), source.fill_value, notes)
    count = math.prod(footer.counts)

    def originals() -> Iterator[Original]:
        return (Original.of(source.read(at), number, marks) for at in footer.regions())

    only = list(originals()) if count == 1 else None
    surveys = [Survey.of(original, goal, count == 1) for original in only or originals()]
    footer = replace(footer, gaps=sum(x.gaps for x in surveys), index=[(0, 0)] * count)
    overhead = len(SIGNATURE) + len(footer.to_bytes())
    budget = Budget(goal, surveys, math.floor(size / (goal.ratio or 1)) - overhead)
    if budget.left < 0:
        least = overhead + sum(survey.least for survey in surveys)
        raise OutOfReachError(
            f"a ratio of {goal.ratio:g} is out of reach: the header and the gaps alone take "
            f"{least} of the data's {size} bytes"
        )
    file.write(SIGNATURE)
    index, newest = [], False
    for original in only or originals():
        packed = budget.pack(original)
        file.write(data := packed.data)
        newest |= packed.offset is not None
        index.append((len(data), zlib.crc32(data)))
        if progress:
            progress(len(index), count)
    footer = replace(footer, relative_error=budget.relative_error, abs_error=budget.largest)
    file.write(replace(footer, index=index).to_bytes())
    if newest:
        file.seek(len(MAGIC))
        file.write(bytes([VERSION]))


def _notes(x: Any, metadata: Mapping[str, Any] | None, room: float) -> dict[str, Any]:
    notes: dict[str, Any] = {}
    if coordinates := coordinates_of(x):
        if (origin := coordinates.origin) and room < math.inf:
            kept = origin.within(room / 2)
            coordinates = replace(coordinates, origin=kept)
            if lost := kept.left_out[len(origin.left_out) :]:
                warnings.warn(
                    f"this ratio leaves no room to keep {', '.join(lost)}; give a limit on the "
                    "error instead to keep all",
                    stacklevel=1,
                )
        notes["coordinates"] = coordinates.to_json()
    if metadata:
        try:
            notes["metadata"] = json.loads(
                json.dumps(dict(metadata), allow_nan=False, default=_plain)
            )
        except (TypeError, ValueError) as error:
            raise TypeError(f"metadata must be a dictionary that JSON can hold ({error})") from None
    return notes


def _plain(value: Any) -> Any:
    """The attributes of a file are often NumPy's numbers and arrays."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"it has a value of type {type(value).__name__}")
    return value.tolist()
