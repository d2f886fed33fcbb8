"""Reading a packed tensor, whole or a region of it."""

import io
import itertools
import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from .._coordinates import Coordinates
from .._indexing import spans_of
from .._memory import available_memory
from .._text import shape_text, size_text
from ._container import SIGNATURE, Footer
from ._errors import require
from ._tile import Tile, arranged

if TYPE_CHECKING:
    import torch

Data = bytes | bytearray | memoryview | str | os.PathLike[str]

# Decoding a tile takes about this many bytes for each real number in it.
_WORKSPACE = 64


class PackedTensor:
    """A packed tensor that is decoded only where it is sliced. There is nothing to close.

    Slicing with integers and slices gives a NumPy array, and decodes the tiles that it touches.

    Args:
        data: What `encode` returned, or the path of a file.
        memory: The most bytes that one slice may allocate. By default, those available.

    Attributes:
        shape: The sizes of the modes.
        dtype: The NumPy type of a slice.
        stored_dtype: The name of the data's type. Slices of ``"bfloat16"`` are float32.
        tile: The shape of the blocks that can be decoded separately.
        size: The number of bytes of the packed data, and not of entries as in NumPy.
        stored_bytes: The data's bytes, in the type that their file had if they came from one.
        ratio: The data's bytes over the packed ones.
        relative_error: ‖x − decoded‖ / ‖x‖, as measured when it was packed.
        abs_error: The largest error of an entry, likewise.
        gaps: How many entries are NaN, infinite or the ``fill_value``.
        fill_value: The number that marks gaps, or None.
        coordinates: The names, coordinates and units of the modes, or None.
        metadata: What `encode` was given to keep.

    Raises:
        ValueError: If the data are not a packed tensor, or are truncated or altered. A tile's
            checksum is checked when it is decoded.

    Example:
        >>> import numpy as np, torch_polar as tp
        >>> data = tp.io.encode(np.arange(600).reshape(20, 30), max_error=0, tile=10)
        >>> packed = tp.io.PackedTensor(data)
        >>> packed.shape, packed[2, :4].tolist()
        ((20, 30), [60, 61, 62, 63])
    """

    def __init__(self, data: Data, *, memory: int | None = None) -> None:
        is_path = isinstance(data, str | os.PathLike)
        self._data = Path(data).absolute() if is_path else bytes(memoryview(data))  # type: ignore[arg-type]
        self._memory = memory
        with self._open() as file:
            self._footer = footer = Footer.read(file)
            self.size = file.seek(0, 2)
        lengths = footer.index["length"].astype(np.int64)
        self._starts = len(SIGNATURE) + np.cumsum(lengths) - lengths
        self.shape, self.tile, self.gaps = footer.shape, footer.tile, footer.gaps
        self.dtype, self.stored_dtype = footer.number.dtype, footer.number.name
        self.relative_error, self.abs_error = footer.relative_error, footer.abs_error
        unpacked = math.prod(self.shape) * footer.number.itemsize
        self.stored_bytes = stored = footer.notes.get("stored_bytes", unpacked)
        require(type(stored) is int and 0 <= stored < 2**64, "its data's size is no count")
        self.ratio = stored / self.size
        self.fill_value = None if footer.fill_value is None else footer.fill_value.item()
        self.metadata = footer.notes.get("metadata", {})
        require(isinstance(self.metadata, dict), "its metadata are not a JSON object")
        record = footer.notes.get("coordinates")
        self.coordinates = None if record is None else Coordinates.from_json(record, self.shape)

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    def __repr__(self) -> str:
        return (
            f"PackedTensor({shape_text(self.shape)} {self.stored_dtype}, {size_text(self.size)}, "
            f"relative error {self.relative_error:.3g})"
        )

    def summary(self) -> dict[str, Any]:
        """The shape, the size and the errors, as JSON's types."""
        return {
            "shape": list(self.shape),
            "dtype": self.stored_dtype,
            "tile": list(self.tile),
            "gaps": self.gaps,
            "stored_bytes": self.stored_bytes,
            "bytes": self.size,
            "ratio": self.ratio,
            "relative_error": self.relative_error,
            "abs_error": self.abs_error,
        }

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        spans, squeeze = spans_of(index, self.shape)
        shape = tuple(len(range(span.start, span.stop, span.step)) for span in spans)
        self._check_memory(math.prod(shape))
        out = np.empty(shape, self.dtype)
        overlaps = map(_overlaps, spans, self.tile) if out.size else [iter(())]
        with self._open() as file:
            for modes in itertools.product(*overlaps):
                position, inside, target = zip(*modes, strict=True) if modes else ((), (), ())
                out[target] = self._decode_tile(file, position)[inside]
        return out[squeeze]

    def _open(self) -> BinaryIO:
        return self._data.open("rb") if isinstance(self._data, Path) else io.BytesIO(self._data)

    def _check_memory(self, count: int) -> None:
        tile = math.prod(map(min, self.tile, self.shape)) * self._footer.number.parts
        needed = count * self.dtype.itemsize + _WORKSPACE * tile
        # Asking the system costs more than a small tensor does.
        if self._memory is None and needed < 2**26:
            return
        if needed > (allowed := available_memory() if self._memory is None else self._memory):
            raise ValueError(
                f"decoding needs {size_text(needed)} of memory and {size_text(allowed)} is "
                "available; decode a smaller region, or allow more memory"
            )

    def _decode_tile(self, file: BinaryIO, position: tuple[int, ...]) -> np.ndarray:
        footer, at = self._footer, 0
        for place, count in zip(position, footer.counts, strict=True):
            at = at * count + place
        length, checksum = footer.index[at].item()
        file.seek(self._starts[at])
        data = file.read(length)
        require(zlib.crc32(data) == checksum, f"the checksum of tile {at} is wrong")
        values = np.empty([span.stop - span.start for span in footer.region(position)], self.dtype)
        coded = arranged(values)
        with np.errstate(all="ignore"):  # what overflows is clipped to the tile's range
            coded[...] = Tile.read(data, coded.shape, footer.number).to_array()
        return values


def _overlaps(span: slice, side: int) -> Iterator[tuple[int, slice, slice]]:
    """Along one mode: each tile that ``span`` meets, the part of it, and where that part goes."""
    start, done = span.start, 0
    while start < span.stop:
        tile, first = divmod(start, side)
        stop = min(side, span.stop - tile * side)
        count = len(range(first, stop, span.step))
        yield tile, slice(first, stop, span.step), slice(done, done + count)
        start, done = start + count * span.step, done + count


def decode(data: Data, region: Any = ..., *, memory: int | None = None) -> "torch.Tensor":
    """Unpack a tensor, with the shape and the type that it had.

    Args:
        data: What `encode` returned, or the path of a file.
        region: Integers and slices, as ``numpy.s_[10, :, 5:20]`` gives. Only the tiles that it
            touches are read.
        memory: The most bytes to allocate. By default, those available. A few bytes can stand for
            a huge tensor, so set it for data from strangers.

    Raises:
        ValueError: If the data are truncated or altered, or need more than ``memory``.

    Example:
        >>> import torch, torch_polar as tp
        >>> data = tp.io.encode(torch.arange(12).reshape(3, 4), max_abs_error=0)
        >>> tp.io.decode(data, (1, slice(2, None)))
        tensor([6, 7])
    """
    import torch  # only here, so that Zarr reads without it

    packed = PackedTensor(data, memory=memory)
    return torch.from_numpy(packed[region]).to(getattr(torch, packed.stored_dtype))
