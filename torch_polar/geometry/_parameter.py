"""A parameter that carries the Stiefel manifold."""

import copy
import copyreg
import functools
from typing import Any

import torch
from torch import Tensor, nn

from .._compat import make_subclass
from . import _callers
from ._geoopt import geoopt
from ._shards import is_dtensor
from ._stiefel import Stiefel


def check_values(data: Tensor, manifold: Stiefel, name: str) -> None:
    """Raise unless ``data`` has the type and shape of a point. ``name`` is for the messages."""
    if not isinstance(data, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(data).__name__}; use torch.as_tensor")
    if data.layout != torch.strided or not (data.is_floating_point() or data.is_complex()):
        raise TypeError(
            f"{name} must be dense and floating point or complex, got {data.dtype} with layout "
            f"{data.layout}; convert it with .to_dense() or .float()"
        )
    if data.dim() < manifold.ndim:
        raise ValueError(
            f"{name} must have at least {manifold.ndim} dimensions, got shape "
            f"{tuple(data.shape)}; a unit vector is a matrix of shape (n, 1)"
        )


def nearest_point(data: Tensor, manifold: Stiefel, name: str) -> Tensor:
    """``data``, checked and projected, in new storage."""
    check_values(data, manifold, name)
    if is_dtensor(data):
        raise ValueError(
            f"{name} is a DTensor; make it a module's parameter, and call tp.orthogonal on that"
        )
    if not data.is_meta and not data.isfinite().all():
        raise ValueError(f"{name} holds a NaN or an infinity; initialise it with finite values")
    return manifold.projx(data.detach())


class StiefelParameter(geoopt.ManifoldParameter):
    """A parameter that starts as the polar factor of ``data`` and is kept orthonormal.

    Use it for a matrix of your own, and `orthogonal` for the weight of an existing layer. Either
    stays orthonormal only under `StiefelPolarOptimizer`, or one of geoopt's optimizers.

    A module that it is assigned to remembers the constraint, so that it passes to whatever
    parameter later takes this one's place. :func:`remove_orthogonal` ends that.

    Each instance belongs to a subclass that knows its ``ndim`` and ``blocks``. So
    ``type(p)(values)``, by which libraries rebuild a parameter, gives one with the constraint of
    ``p`` and with ``values`` as they are. Test for the class with ``isinstance``.

    Args:
        data: Shape ``(*batch, n, r)``, real or complex, tall or wide. It is not changed.
        requires_grad: As for ``torch.nn.Parameter``.
        ndim: How many trailing dimensions make one matrix, as for :class:`Stiefel`.
        blocks: The number of equal blocks of rows, as for :class:`Stiefel`.
        **attributes: For libraries that copy a parameter with ``**vars(p)``. Do not pass any.

    Example:
        >>> import torch, torch_polar as tp
        >>> u = tp.StiefelParameter(torch.randn(8, 3))
        >>> torch.allclose(u.mH @ u, torch.eye(3), atol=1e-5)
        True
    """

    manifold: Stiefel

    def __new__(
        cls,
        data: Tensor,
        requires_grad: bool = True,
        *,
        ndim: int = 2,
        blocks: int = 1,
        **attributes: Any,
    ) -> "StiefelParameter":
        manifold = attributes.get("manifold")
        if not isinstance(manifold, Stiefel):
            if attributes:
                raise TypeError(f"StiefelParameter got unexpected arguments {list(attributes)}")
            manifold = Stiefel(ndim=ndim, blocks=blocks)
        point = nearest_point(data, manifold, "data")
        parameter = _rebuild(cls, point, requires_grad, manifold.ndim, manifold.blocks)
        parameter.__dict__.update(attributes)
        return parameter

    def detach(self) -> Tensor:
        """As ``Tensor.detach``."""
        plain = Tensor.detach(self)
        # nn.Parameter(self) raises unless detach() keeps the type. For anyone else it must not, or
        # a state dict would hold parameters.
        if not torch.compiler.is_compiling() and _callers.called_by_parameter_constructor():
            return _rebuild(*self._recipe(plain))
        return plain

    def __repr__(self) -> str:
        values = self.data.requires_grad_(self.requires_grad)
        return f"Parameter on {self.manifold} containing:\n{values!r}"

    # Copies keep every bit, where geoopt's would call the constructor and project again.
    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _rebuild, self._recipe(self.data)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StiefelParameter":
        twin = _rebuild(*self._recipe(self.data.clone()))
        memo[id(self)] = twin
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    def _recipe(self, data: Tensor) -> tuple[Any, Tensor, bool, int, int]:
        manifold = self.manifold
        return _public_class(self), data, self.requires_grad, manifold.ndim, manifold.blocks


class _WithLayout:
    """What the class of an instance adds to the public one."""

    __slots__ = ()
    public_class: type[StiefelParameter]
    matrix_layout: tuple[int, int]  # ndim and blocks

    def __new__(cls, data: Tensor, requires_grad: bool = True, **attributes: Any) -> Any:
        if attributes.keys() & {"ndim", "blocks"}:
            return cls.public_class(data, requires_grad, **attributes)
        if is_dtensor(data):  # it must stay one, and its module will mark it
            return nn.Parameter(data, requires_grad)
        ndim, blocks = cls.matrix_layout
        check_values(data, Stiefel(ndim=ndim, blocks=blocks), "data")
        parameter = _rebuild(cls.public_class, data, requires_grad, ndim, blocks)
        parameter.__dict__.update(attributes)  # some libraries pass on **vars(p)
        return parameter


@functools.cache
def _class_of_instances(public: Any, ndim: int, blocks: int) -> Any:
    """Pickles name this function, so it must stay where it is."""
    # pickle cannot find the class by its name. A metaclass of its own lets it be told how to.
    metaclass = type("ParameterClass", (type(public),), {})
    copyreg.pickle(metaclass, lambda _: (_class_of_instances, (public, ndim, blocks)))
    members = {"public_class": public, "matrix_layout": (ndim, blocks)}
    members |= {"__module__": public.__module__, "__doc__": public.__doc__}
    return metaclass(public.__name__, (_WithLayout, public), members)


def _public_class(weight: Tensor) -> type[StiefelParameter]:
    return weight.public_class if isinstance(weight, _WithLayout) else StiefelParameter


def _rebuild(
    cls: Any, data: Tensor, requires_grad: bool, ndim: int, blocks: int = 1
) -> StiefelParameter:
    """Wrap ``data`` as it is. Pickles name this function, so it must stay where it is."""
    parameter: Any = make_subclass(_class_of_instances(cls, ndim, blocks), data, requires_grad)
    parameter.manifold = Stiefel(ndim=ndim, blocks=blocks)
    return parameter


def set_manifold(weight: Any, manifold: Stiefel) -> None:
    """Make a parameter a Stiefel parameter in place, as torch turns a lazy one into a plain one."""
    if not is_dtensor(weight):
        public: Any = _public_class(weight)
        weight.__class__ = _class_of_instances(public, manifold.ndim, manifold.blocks)
    vars(weight)["manifold"] = manifold


def manifold_of(parameter: object) -> Stiefel | None:
    """The manifold of a StiefelParameter, or of a DTensor that has taken the place of one."""
    manifold = getattr(parameter, "manifold", None)
    return manifold if isinstance(manifold, Stiefel) else None
