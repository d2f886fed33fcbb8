"""Giving a module's tensors other shapes, with a note of what they were."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ._layer import FactorizedLayer, parameter_like
from ._variants import NARROWING


def resize(
    module: nn.Module,
    tensors: Mapping[str, Tensor],
    sizes: Mapping[str, float],
    *,
    before: Mapping[str, dict[str, Any]] | None = None,
) -> None:
    """Replace a module's own parameters or buffers by copies of ``tensors``, and set ``sizes``.

    Dtypes, devices and frozen flags are kept. The module remembers its first shapes and sizes,
    which :func:`before_narrowing` gives, or else those in ``before``.
    """
    olds = {name: getattr(module, name) for name in tensors}
    before = before or before_narrowing(module)
    note = {
        "shapes": {name: list(old.shape) for name, old in olds.items()} | before["shapes"],
        "sizes": {name: _number(getattr(module, name)) for name in sizes} | before["sizes"],
    }
    for name, old in olds.items():
        new = parameter_like(tensors[name], old)
        setattr(module, name, new if isinstance(old, nn.Parameter) else new.data)
    for name, size in sizes.items():
        if getattr(module, name) != size:  # a property may have followed its tensor already
            setattr(module, name, _number(size))
    setattr(module, NARROWING, note)


def shapes_of(module: nn.Module) -> dict[str, tuple[int, ...]]:
    """The shapes of a module's own tensors, and of a factorised layer's dense weight."""
    tensors = {**module._parameters, **module._buffers}
    shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items() if tensor is not None}
    if isinstance(module, FactorizedLayer):
        shapes["weight"] = module._weight_shape
    return shapes


def _number(value: Any) -> float:
    """A built-in number. A float is a constant that follows from a width, such as a scale."""
    return float(value) if isinstance(value, float) else int(value)


def before_narrowing(module: nn.Module) -> dict[str, dict[str, Any]]:
    """The ``"shapes"`` of tensors and the ``"sizes"`` that :func:`resize` first replaced."""
    return vars(module).get(NARROWING, {"shapes": {}, "sizes": {}})
