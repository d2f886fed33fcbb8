"""One file for each format. `scan` lists what a file holds, and `write` writes an array."""

from ._registry import EXTENSIONS, WRITTEN, format_of, suffix_of, write, write_named
from ._scan import ReadOptions, scan

__all__ = [
    "EXTENSIONS",
    "WRITTEN",
    "ReadOptions",
    "format_of",
    "scan",
    "suffix_of",
    "write",
    "write_named",
]
