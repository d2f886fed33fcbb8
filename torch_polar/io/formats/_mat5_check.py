"""Checks the structure of a MAT 5 file (MATLAB's -v6 and -v7) before SciPy reads it.

SciPy's compiled reader trusts the file: an unknown data type or deep nesting crashes it, and it
allocates whatever a header claims. This pass takes the same steps through the file, as laid out
in MathWorks' "MAT-File Format", and keeps none of the data.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ..arrays import MAX_EXPANSION, MAX_ORDER, check_nesting, damaged, explain, require_memory

_MATRIX, _COMPRESSED = 14, 15
# Bytes in each data type: integers, floats, then Unicode.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG = 0x800
_BLOCK = 2**16


class Variable(NamedTuple):
    """Where a variable lies, its name if that could be read, and why it must not be loaded."""

    name: str | None
    start: int
    length: int
    fault: str | None


def check_mat5(file: BinaryIO, size: int) -> Iterator[Variable]:
    """Check that each variable is well formed, and fits in the memory that is free by then."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    position = 128
    while position < size:
        checker, length, fault = _Checker(order), size, None
        try:
            file.seek(position)
            kind, length = struct.unpack(order + "II", file.read(8))
            if kind == _COMPRESSED:
                checker.variable(_inflate(_blocks(file, length)), length * MAX_EXPANSION)
            else:
                file.seek(position)
                checker.variable(_blocks(file, 8 + length), min(8 + length, size - position))
            if position + 8 + length > size:
                raise damaged("a variable claims more data than the file holds")
            checker.charge(length)
        except Exception as error:
            fault = explain(error)
        yield Variable(checker.name, position, 8 + length, fault)
        position += 8 + length


def _blocks(file: BinaryIO, length: int) -> Iterator[bytes]:
    for start in range(0, length, _BLOCK):
        yield file.read(min(_BLOCK, length - start))


def _inflate(blocks: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for block in blocks:
        while part := inflater.decompress(block, _BLOCK):
            yield part
            block = inflater.unconsumed_tail


class _Checker:
    def __init__(self, order: str) -> None:
        self.order = order
        self.entries = 0
        self.memory = 0
        self.name: str | None = None

    def variable(self, blocks: Iterator[bytes], most_bytes: int) -> None:
        self.blocks, self.left, self.block = blocks, most_bytes, memoryview(b"")
        self.matrix(1)

    def take(self, length: int, keep: int = 4 * MAX_ORDER) -> bytes:
        """Step over ``length`` bytes, and return the first few."""
        self.left -= length
        kept = b""
        while length:
            if self.left < 0 or not (block := self.block or memoryview(next(self.blocks, b""))):
                raise damaged("an array claims more data than the file holds")
            step = min(length, len(block))
            kept += block[: min(step, keep - len(kept))]
            self.block, length = block[step:], length - step
        return kept

    def words(self, data: bytes, code: str = "I") -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(data) // 4}{code}", data)

    def element(self, copies: int = 1) -> tuple[int, bytes]:
        """Step over a run of numbers. Returns how many there are, and their first bytes."""
        tag = self.take(8)
        kind, length = self.words(tag)
        small = kind >> 16  # up to four bytes may live in the tag itself
        if small:
            kind, length = kind & 0xFFFF, small
        if kind not in _WIDTHS or small > 4:
            raise damaged(f"unknown data type {kind}")
        if small:
            return length // _WIDTHS[kind], tag[4 : 4 + length]
        if length <= self.left:
            self.charge(length * copies if copies == 1 else length // _WIDTHS[kind] * copies)
        return length // _WIDTHS[kind], self.take(length + -length % 8)[:length]

    def take_name(self, depth: int) -> None:
        name = self.element()[1]
        if depth == 1:
            self.name = name.decode("latin-1")

    def charge(self, size: int) -> None:
        before, self.memory = self.memory, self.memory + size
        if before >> 20 != self.memory >> 20:
            require_memory(self.memory, "save it with -v7.3, which streams")

    def matrix(self, depth: int) -> None:
        self.entries += 1
        check_nesting(depth, self.entries)
        kind, length = self.words(self.take(8))
        if kind != _MATRIX or (length == 0 and depth == 1):
            raise damaged("an array is missing")
        if length == 0:
            return
        flags = self.words(self.take(16))[2]
        family, parts = flags & 0xFF, 2 if flags & _COMPLEX_FLAG else 1
        if family == _OPAQUE:
            self.take_name(depth)
            for _ in range(2):  # its type system and class
                self.element()
            return self.matrix(depth + 1)
        shape = self.words(self.element()[1], "i")
        if not shape or min(shape) < 0:
            raise damaged(f"an array has the shape {shape}")
        count = math.prod(shape)
        self.take_name(depth)
        if family in _NUMERIC:
            # The parts of a complex array are joined in double precision.
            if any(self.element(1 if parts == 1 else 16)[0] != count for _ in range(parts)):
                raise damaged(f"an array of shape {shape} has another number of values")
        elif family == _SPARSE:
            for _ in range(2 + parts):
                self.element(16)
        elif family == _CHAR:
            self.element()
            self.charge(8 * math.prod(max(n, 1) for n in shape))  # missing text becomes spaces
        elif family in (_CELL, _STRUCT, _OBJECT, _FUNCTION):
            self.container(family, count, depth)
        else:
            raise damaged(f"unknown array class {family}")

    def container(self, family: int, count: int, depth: int) -> None:
        fields = 1
        if family == _OBJECT:
            self.element()  # its class
        if family in (_STRUCT, _OBJECT):
            (name_length,) = self.words(self.element()[1], "i")
            if name_length <= 0:
                raise damaged("a struct has field names of no length")
            fields = self.element()[0] // name_length
        count = 1 if family == _FUNCTION else count
        check_nesting(depth, self.entries + max(count, fields))
        self.entries += 0 if fields else count
        for _ in range(count * fields):
            self.matrix(depth + 1)
