"""What the two Zarr codecs share: their settings, and the packing of one chunk."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ._budget import Goal
from ._encode import encode

# Customary marks of a gap that may lie close to the data.
_CUSTOMARY = (-999, -9999, -32767, -32768, 32767, 65535, -(2**31), 1 - 2**31)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `encode` that a store can hold."""

    max_error: float | None = None
    max_abs_error: float | None = None
    ratio: float | None = None
    fill_value: float | None = None

    def __post_init__(self) -> None:
        Goal(self.max_error, self.max_abs_error, self.ratio)

    def configuration(self) -> dict[str, Any]:
        """Those that are set, as JSON's types."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return {name: np.asarray(value).item() for name, value in given.items() if value == value}

    def pack(self, chunk: np.ndarray, metadata: dict[str, Any] | None = None) -> bytes:
        keywords = self.configuration()
        if self.fill_value is None:
            keywords["fill_value"] = _likely_fill_value(chunk)
        return encode(chunk, **keywords, metadata=metadata)


def _likely_fill_value(chunk: np.ndarray) -> Any:
    """An extreme value that is a customary mark, or lies further from the rest than they spread.

    xarray writes a variable's ``_FillValue`` into its gaps and does not tell the codec. Taken for
    data, 1e20 would use up the norm. A wrong guess only keeps some entries exact.
    """
    values = chunk[np.isfinite(chunk)] if chunk.dtype.kind in "iuf" else np.empty(0)
    for end in sorted(
        {values.min(), values.max()} if values.size else (), key=lambda x: -abs(float(x))
    ):
        if (rest := values[values != end]).size:
            low, high = float(rest.min()), float(rest.max())
            if float(end) in _CUSTOMARY or max(low - float(end), float(end) - high) > high - low:
                return end
    return None
