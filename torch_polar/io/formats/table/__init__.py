"""Long tables in CSV and TSV files."""

from ._table import scan, write

__all__ = ["scan", "write"]
