"""A tensor that is computed from a module's parameters whenever it is used."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._compat import make_wrapper_subclass, tree_map_only


class Call:
    """A call yet to be made. Its pickle makes the call, and so does not name this class."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.function, self.args = function, args

    def __call__(self) -> Any:
        return self.function(*(arg() if isinstance(arg, Call) else arg for arg in self.args))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.args

    def __deepcopy__(self, memo: dict[int, Any]) -> "Call":
        return Call(self.function, *copy.deepcopy(self.args, memo))


class Deferred(Tensor):
    """The result of ``value``, which holds no memory. It has the dtype and device of ``like``.

    Unpickled, it is an ordinary tensor, which no longer follows the parameters.
    """

    _value: Call
    _like: Call

    def __new__(cls, shape: tuple[int, ...], value: Call, like: Call) -> "Deferred":
        tensor = make_wrapper_subclass(cls, shape, dtype=like().dtype, device=like().device)
        tensor._value, tensor._like = value, like
        return tensor

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return torch.detach, (self._value,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Deferred":
        return Deferred(tuple(self.shape), *copy.deepcopy((self._value, self._like), memo))

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        asked = getattr(func, "__self__", func)  # a property arrives as its getter
        if asked in _OF_THE_PARAMETERS:
            return func(args[0]._like())
        if asked in _OF_THE_SHAPE:
            return super().__torch_function__(func, types, args, kwargs)
        return cls.__torch_dispatch__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = tree_map_only(cls, lambda tensor: tensor._value(), (args, kwargs or {}))
        return func(*args, **kwargs)


_OF_THE_PARAMETERS = (Tensor.dtype, Tensor.device, Tensor.requires_grad, Tensor.is_cuda)
_OF_THE_SHAPE = (Tensor.shape, Tensor.ndim, Tensor.size, Tensor.dim, Tensor.is_leaf)
