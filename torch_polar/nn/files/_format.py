"""The model file on disk: safetensors, with a versioned description in its metadata."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..._atomic import writing
from ..layers import OrthogonalRankLayout, TuckerLayout, identity_of, positive_integers

KEY = "torch_polar.model"
VERSION = 1
FilePath = str | os.PathLike[str]
_KINDS = {layout.kind: layout for layout in (TuckerLayout, OrthogonalRankLayout)}


@dataclass
class Description:
    """The metadata: layouts by layer name, keys stored as real pairs, and keys stored once."""

    layers: dict[str, TuckerLayout]
    complex: list[str]
    aliases: dict[str, str]


def key_of(layer: str, name: str) -> str:
    return f"{layer}.{name}" if layer else name


def part_shapes(layer: str, layout: TuckerLayout) -> dict[str, tuple[int, ...]]:
    """The keys and shapes of a layer's core and then its factors."""
    factors = {key_of(layer, f"factors.{i}"): size for i, size in enumerate(layout.factor_shapes)}
    return {key_of(layer, "core"): layout.core_shape, **factors}


def check_state(state: Mapping[str, Any]) -> None:
    for key, value in state.items():
        if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_quantized:
            raise TypeError(f"{key!r} is not a dense tensor, which is all a model file can hold")


def write(
    path: FilePath, state: Mapping[str, Tensor], layers: Mapping[str, TuckerLayout], overwrite: bool
) -> None:
    check_state(state)
    tensors, pairs, aliases = {}, [], {}
    first: dict[object, str] = {}
    for key, tensor in state.items():
        if (original := first.setdefault(identity_of(tensor), key)) != key:
            aliases[key] = original
            continue
        # A copy, as safetensors refuses views that overlap.
        copy = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())
        if copy.is_complex():
            copy = torch.view_as_real(copy)
            pairs.append(key)
        tensors[key] = copy
    description = {"version": VERSION, "layers": _entries(layers), "complex": pairs}
    metadata = {"format": "pt", KEY: json.dumps(description | {"aliases": aliases})}
    with writing(path, overwrite) as temporary:
        safetensors.torch.save_file(tensors, temporary, metadata)


def read(path: FilePath) -> tuple[dict[str, Tensor], dict[str, TuckerLayout]]:
    """The state and the layouts in a model file, checked against each other."""
    with _open(path) as file:
        description = _description(file, path)
        if description is None:
            raise ValueError(
                f"{os.fspath(path)} is not a torch_polar model file; "
                "write one with save_model, or load it with safetensors"
            )
        state = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    for key in description.complex:
        # A copy: the file aligns to 8 bytes, and complex128 kernels crash on less than 16.
        state[key] = torch.view_as_complex(state[key].clone())
    state |= {alias: state[key] for alias, key in description.aliases.items()}
    return state, description.layers


def describe_model_file(path: FilePath) -> dict[str, Any] | None:
    """A summary of a model file from its header, or None for a safetensors file of another kind.

    The keys are ``version``, ``tensors``, ``parameters`` (the numbers stored),
    ``compression_ratio`` and ``layers``, which holds each layer's entry in the file.
    """
    with _open(path) as file:
        description = _description(file, path)
        if description is None:
            return None
        shapes = _shapes(file, description.complex)
    stored = sum(map(math.prod, shapes.values()))
    own = (v for name, v in description.layers.items() if key_of(name, "core") in shapes)
    saved = sum(math.prod(layout.weight_shape) - layout.numel for layout in own)
    saved -= sum(
        math.prod(shapes.get(key_of(name, "padding_row"), [0])) for name in description.layers
    )
    return {
        "version": VERSION,
        "tensors": len(shapes),
        "parameters": stored,
        "compression_ratio": (stored + saved) / stored if stored else 1.0,
        "layers": _entries(description.layers),
    }


def _entries(layers: Mapping[str, TuckerLayout]) -> dict[str, dict[str, Any]]:
    return {name: {"kind": layout.kind, **asdict(layout)} for name, layout in layers.items()}


def _open(path: FilePath) -> Any:
    with open(path, "rb"):  # Python's errors name the file and the cause
        pass
    try:
        return safetensors.safe_open(path, "pt")
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{os.fspath(path)} is damaged or not a safetensors file ({error}); "
            "pass a file written by save_model"
        ) from None


def _shapes(file: Any, pairs: list[str]) -> dict[str, tuple[int, ...]]:
    shapes = {key: tuple(file.get_slice(key).get_shape()) for key in file.keys()}  # noqa: SIM118
    for key in pairs:
        if shapes[key][-1:] != (2,) or file.get_slice(key).get_dtype() not in ("F16", "F32", "F64"):
            raise ValueError(f"{key!r} does not hold pairs of floats")
        shapes[key] = shapes[key][:-1]
    return shapes


def _description(file: Any, path: FilePath) -> Description | None:
    text = (file.metadata() or {}).get(KEY)
    if text is None:
        return None
    try:
        fields = json.loads(text)
        if (version := fields["version"]) == VERSION:
            return _parse(fields, file)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{os.fspath(path)} has a damaged description ({error!r}); save the model again"
        ) from None
    raise ValueError(
        f"{os.fspath(path)} is a model file of version {version!r}, and this release reads "
        f"version {VERSION}; upgrade torch_polar"
    )


def _parse(fields: dict[str, Any], file: Any) -> Description:
    description = Description({}, list(dict.fromkeys(fields["complex"])), dict(fields["aliases"]))
    shapes = _shapes(file, description.complex)
    shapes |= {alias: shapes[key] for alias, key in description.aliases.items()}
    for name, entry in fields["layers"].items():
        weight_shape = positive_integers(entry["weight_shape"], "weight_shape")
        (groups,) = positive_integers([entry["groups"]], "groups")
        full = _KINDS[entry["kind"]].full(weight_shape, entry["shape"], groups)
        layout = description.layers[name] = full.with_rank(entry["rank"])
        for key, shape in part_shapes(name, layout).items():
            if shapes[key] != shape:
                raise ValueError(f"{key!r} has shape {shapes[key]} for rank {layout.rank}")
    return description
