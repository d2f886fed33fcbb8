"""The dense weight of a factorised layer, as a tensor that passes writes on to the layer."""

from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import PARAMETER_MARK, tree_leaves, tree_map_only, version_of


class _Source:
    """A weight that was multiplied out, and what it and its layer were like at the time."""

    def __init__(self, layer: Any, values: Tensor) -> None:
        self.layer, self.values = layer, values
        self._note()

    def _note(self) -> None:
        self._version, self._parameters = version_of(self.values), self._layers_state()

    def _layers_state(self) -> list[tuple[int, object]]:
        parts = (self.layer.core, *self.layer.factors)
        return [(id(x), None if x.is_inference() else version_of(x)) for x in parts]

    @property
    def edited(self) -> bool:
        return version_of(self.values) != self._version

    def write_back(self, recorded: bool) -> None:
        """Give the layer the edited values. Autograd may have ``recorded`` the edit."""
        self._version = version_of(self.values)
        if recorded:
            raise RuntimeError(
                "the weight of a factorised layer was edited in place with gradients on; "
                "edit it under torch.no_grad(), or edit a clone()"
            )
        if self._layers_state() != self._parameters:
            raise RuntimeError(
                "this weight was read before its factorised layer last changed, so writing to it "
                "would undo that change; read layer.weight again, or edit a clone()"
            )
        self.layer._refit(self.values)
        self._note()


class _AdmitsAnyTensor(type(Tensor)):  # type: ignore[misc]
    """``torch.testing`` compares two tensors only if one is an instance of the other's class."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, Tensor)


class Weight(Tensor, metaclass=_AdmitsAnyTensor):
    """A layer's weight, or a view of it. Any other result of an operation is an ordinary tensor."""

    _source: _Source
    _plain: Tensor  # the same, as an ordinary tensor

    @classmethod
    def of(cls, layer: Any) -> Tensor:
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return layer._rebuild()
        # Only a tensor that is made outside inference mode counts its edits.
        recording = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(recording):
            values = layer._rebuild()
            if type(values) is not Tensor or torch.func.debug_unwrap(values) is not values:
                return values
            if values.untyped_storage() is layer.core.untyped_storage():
                values = values.clone()  # at full rank it would be a view of the core
            return cls._view(values, _Source(layer, values.detach()))

    @classmethod
    def _view(cls, values: Tensor, source: _Source) -> "Weight":
        view = values.as_subclass(cls)
        view._source, view._plain = source, values
        return view

    def is_current_in(self, layer: nn.Module) -> bool:
        """Whether this is the whole weight that the layer has now."""
        source = self._source
        unchanged = source.layer is layer and source._layers_state() == source._parameters
        return unchanged and not source.edited and self.is_set_to(source.values)

    @property
    def data(self) -> Tensor:
        return self.detach()  # torch's own `data` would hide its edits from the counter

    @data.setter
    def data(self, values: Tensor) -> None:
        if values.shape != self.shape:
            raise ValueError(
                f"the weight of a factorised layer has shape {tuple(self.shape)}, "
                f"got {tuple(values.shape)}; resize the layer's to_dense()"
            )
        if not self.is_set_to(values):  # `data += x` assigns what it has just edited
            self.detach().copy_(values.detach())

    def __setattr__(self, name: str, value: Any) -> None:
        if (
            name == PARAMETER_MARK
        ):  # nn.Parameter(weight) is another layer's, and must not write here
            vars(self).clear()
            self.__class__ = nn.Parameter  # type: ignore[assignment]
        else:
            super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.detach().clone()

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self._plain)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        weights = [x for x in tree_leaves((args, kwargs)) if type(x) is cls]
        args, kwargs = tree_map_only(
            Tensor, lambda x: x._plain if type(x) is cls else x, (args, kwargs or {})
        )
        tracked = [torch.is_grad_enabled() and x._plain.requires_grad for x in weights]
        result = func(*args, **kwargs)
        if torch.compiler.is_compiling():
            return result
        for weight, recorded in zip(weights, tracked, strict=True):
            if weight._source.edited:
                weight._source.write_back(recorded)
        if func in (Tensor.numpy, Tensor.__array__):  # NumPy's edits could not be seen
            result.flags.writeable = result.base is None
        if type(result) in (tuple, list):
            return type(result)(cls._linked(x, weights) for x in result)
        return cls._linked(result, weights)

    @classmethod
    def _linked(cls, result: Any, weights: list["Weight"]) -> Any:
        """The result of an operation, as a ``Weight`` if it has the memory of one."""
        if type(result) is Tensor and result.layout == torch.strided:
            if torch.func.debug_unwrap(result) is not result:
                return result
            for weight in weights:
                if result.untyped_storage() is weight._plain.untyped_storage():
                    return weight if result is weight._plain else cls._view(result, weight._source)
        return result
