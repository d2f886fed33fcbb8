"""Fit files: a flat set of named arrays, laid out in docs/file-formats.md."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._coordinates import Coordinates
from ..._text import plain
from ...solvers import CPFit, Report, StopReason, TuckerFit
from ..arrays import MAX_ORDER, Entry, Other, StoredTensor
from ..formats import format_of
from ._read import contents
from ._write import write_arrays

FIT_EXTENSIONS = (".npz", ".mat")
_FORMAT = "torch_polar.fit"
_VERSION = 2
_HISTORIES = ("objective", "gradient_norm", "step", "error")


def save_fit(
    fit: TuckerFit | CPFit, path: str | os.PathLike[str], *, overwrite: bool = True
) -> None:
    """Write a fit to a file that NumPy or MATLAB opens without this package.

    The file appears whole or not at all.

    Args:
        fit: The result of a Tucker, CP, rank-one or joint solver, on any device.
        path: Ends in ``.npz`` or ``.mat``.
        overwrite: Whether to replace an existing file, or raise `FileExistsError`.

    Example:
        >>> import numpy as np, pathlib, tempfile, torch, torch_polar as tp
        >>> fit = tp.tucker(torch.ones(4, 5, 6), 1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tp.io.save_fit(fit, pathlib.Path(folder, "fit.npz"))
        ...     sorted(np.load(pathlib.Path(folder, "fit.npz")))[:3]
        ['conjugate', 'core', 'error']
    """
    if not isinstance(fit, TuckerFit | CPFit):
        raise TypeError(f"save_fit(fit, path) takes a TuckerFit or CPFit, not {type(fit).__name__}")
    if format_of(Path(path)) not in FIT_EXTENSIONS:
        raise ValueError(f"{path}: a fit is saved as .npz or .mat; end the name with one of them")
    fields: dict[str, Any] = {
        "format": _FORMAT,
        "version": _least_version(fit),
        "shape": np.array(fit.shape, np.int64),
        "conjugate": fit.conjugate,
        "relative_error": float(fit.relative_error),
        "reason": fit.report.reason.value,
        **{name: np.array(getattr(fit.report, name), np.float64) for name in _HISTORIES},
        **{f"factor_{i}": factor for i, factor in enumerate(fit.factors)},
    }
    if isinstance(fit, TuckerFit):
        fields |= {"model": "tucker", "core": fit.core, "modes": np.array(fit.modes, np.int64)}
        if fit.held_out_error is not None:
            fields["held_out_error"] = float(fit.held_out_error)
    else:
        fields |= {"model": "cp", "weights": fit.weights, "structure": fit.structure}
    if fit.errors is not None:
        fields["errors"] = fit.errors
    if described := fit.coordinates:
        fields["coordinates"] = np.frombuffer(json.dumps(described.to_json()).encode(), np.uint8)
    arrays = {k: v.numpy(force=True) if torch.is_tensor(v) else v for k, v in fields.items()}
    write_arrays(Path(path), arrays, overwrite=overwrite)


def load_fit(path: str | os.PathLike[str]) -> TuckerFit | CPFit:
    """Read a fit written by `save_fit` or ``torch-polar fit``, onto the CPU.

    Raises:
        ValueError: If the file is not a fit, is damaged, or is of a later version.

    Example:
        >>> import pathlib, tempfile, torch, torch_polar as tp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tp.io.save_fit(tp.tucker(torch.ones(4, 5, 6), 1), pathlib.Path(folder, "fit.mat"))
        ...     tp.io.load_fit(pathlib.Path(folder, "fit.mat")).rank
        (1, 1, 1)
    """
    entries = contents(path)
    if not is_fit(entries):
        raise ValueError(f"{path} is not a fit file; make one with torch-polar fit -o or save_fit")
    fields = _Fields(path, entries)
    (version,) = fields.integers("version", 1)
    if not 1 <= version <= _VERSION:
        raise ValueError(
            f"{path} is a fit file of version {version}, and this release reads up to version "
            f"{_VERSION}; upgrade torch-polar"
        )
    shape = fields.integers("shape")
    if not shape or min(shape) < 1:
        raise fields.invalid(f"the shape is {shape}")
    reason = StopReason(fields.choice("reason", [reason.value for reason in StopReason]))
    names = [name for name in _HISTORIES if name != "error" or name in entries]
    histories = {name: fields.real(name).flatten().tolist() for name in names}
    common = {
        "relative_error": float(fields.real("relative_error", 1)),
        "report": Report(reason=reason, **histories),
        "conjugate": bool(fields.integers("conjugate", 1)[0]),
        "coordinates": fields.coordinates(shape) if "coordinates" in entries else None,
    }
    tucker = fields.choice("model", ["tucker", "cp"]) == "tucker"
    return _tucker(fields, shape, common) if tucker else _cp(fields, shape, common)


def is_fit(entries: Mapping[str, Entry]) -> bool:
    return entries.get("format") == Other("text", _FORMAT)


def _least_version(fit: TuckerFit | CPFit) -> int:
    """The first release reads version 1, and passes over the names that have been added since."""
    newer = isinstance(fit, CPFit) and (fit.structure == "normal" or fit.factors[0].ndim > 2)
    return 2 if newer or fit.report.reason is StopReason.STALLED else 1


def _tucker(fields: "_Fields", shape: tuple[int, ...], common: dict[str, Any]) -> TuckerFit:
    modes = fields.integers("modes")
    if not modes or len(set(modes)) < len(modes) or not set(modes) <= set(range(len(shape))):
        raise fields.invalid(f"the modes {modes} do not suit the shape {shape}")
    # A batched fit has its own factors for each item.
    batch = shape[: max(0, fields.stored("factor_0").ndim - 2)]
    core_shape, factors = list(shape), []
    for i, mode in enumerate(modes):
        core_shape[mode] = (fields.stored(f"factor_{i}").shape or (0,))[-1]
        factors.append(fields.values(f"factor_{i}", (*batch, shape[mode], core_shape[mode])))
    if min(modes) < len(batch):
        raise fields.invalid("a batch mode has a factor")
    core, *factors = _same_type([fields.values("core", tuple(core_shape)), *factors])
    errors = fields.values("errors", batch) if "errors" in fields.entries else None
    if "held_out_error" in fields.entries:
        common = common | {"held_out_error": float(fields.real("held_out_error", 1))}
    return TuckerFit(core=core, factors=factors, modes=modes, errors=errors, **common)


def _cp(fields: "_Fields", shape: tuple[int, ...], common: dict[str, Any]) -> CPFit:
    structure = fields.choice("structure", ["general", "symmetric", "hermitian", "normal"])
    # Leading modes with no factor count the tensors of a joint fit, or of a batch.
    leading = len(shape) - sum(f"factor_{i}" in fields.entries for i in range(len(shape)))
    batch = shape[: min(leading, max(0, fields.stored("factor_0").ndim - 2))]
    rank = (fields.stored("factor_0").shape or (0,))[-1]
    weights = fields.values("weights", (*shape[:leading], rank))
    sizes = enumerate(shape[leading:])
    factors = [fields.values(f"factor_{i}", (*batch, n, rank)) for i, n in sizes]
    if leading > (len(batch) or 1):
        raise fields.invalid("a factor is missing")
    if len(factors) < 2:
        raise fields.invalid("it has fewer than two factors")
    weights, *factors = _same_type([weights, *factors])
    errors = fields.values("errors", batch) if "errors" in fields.entries else None
    return CPFit(weights=weights, factors=factors, structure=structure, errors=errors, **common)


def _same_type(tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    """MATLAB saves a complex array whose imaginary part is zero as a real one."""
    dtype = torch.float32
    for tensor in tensors:
        exact = tensor.is_floating_point() or tensor.is_complex()
        dtype = torch.promote_types(dtype, tensor.dtype if exact else torch.float64)
    return [tensor.to(dtype) for tensor in tensors]


class _Fields:
    """The entries of a fit file, each checked as it is taken."""

    def __init__(self, path: str | os.PathLike[str], entries: Mapping[str, Entry]) -> None:
        self.path, self.entries = path, entries

    def invalid(self, cause: str) -> ValueError:
        return ValueError(plain(f"{self.path} is not a valid fit file: {cause}; fit it again"))

    def choice(self, name: str, allowed: list[str]) -> str:
        text = getattr(self.entries.get(name), "text", None)
        if text not in allowed:
            raise self.invalid(f"{name} must be one of {', '.join(allowed)}")
        return str(text)

    def stored(self, name: str) -> StoredTensor:
        entry = self.entries.get(name)
        if not isinstance(entry, StoredTensor):
            raise self.invalid(f"it has no array named {name}")
        return entry

    def real(self, name: str, count: int | None = None) -> torch.Tensor:
        entry = self.stored(name)
        if entry.dtype.kind == "c" or count not in (None, math.prod(entry.shape)):
            raise self.invalid(f"{name} has the wrong type or size")
        return entry.read(torch.float64)

    def integers(self, name: str, count: int | None = None) -> tuple[int, ...]:
        values = self.real(name, count).flatten()
        if len(values) > MAX_ORDER or not all(x.is_integer() for x in values.tolist()):
            raise self.invalid(f"{name} must be at most {MAX_ORDER} whole numbers")
        return tuple(int(x) for x in values.tolist())

    def coordinates(self, shape: tuple[int, ...]) -> Coordinates:
        text = self.real("coordinates").to(torch.uint8).numpy().tobytes()
        try:
            return Coordinates.from_json(json.loads(text), shape)
        except (ValueError, RecursionError) as error:
            raise self.invalid(f"its coordinates are unreadable ({error})") from None

    def values(self, name: str, shape: tuple[int, ...]) -> torch.Tensor:
        entry = self.stored(name)
        # MATLAB adds and drops modes of size 1.
        if 0 in shape or [n for n in entry.shape if n != 1] != [n for n in shape if n != 1]:
            raise self.invalid(f"{name} has the shape {entry.shape} where {shape} is needed")
        values = torch.from_numpy(entry[...]).reshape(shape)
        if not values.isfinite().all():
            raise self.invalid(f"{name} holds NaN or infinity")
        return values
