"""What all factorised layers share."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ...geometry import StiefelParameter, users_stack_level
from ...linalg import all_finite, polar_factor
from ._layout import Factors, Rank, TuckerLayout, widened
from ._probe import standard_layer
from ._refit import exact_core, exact_fit
from ._variants import PLAIN, Variant, copy_attributes, dense_layer, variant_of
from ._weight import Weight

Layer = TypeVar("Layer", bound="FactorizedLayer")


class FactorizedLayer(nn.Module):
    """Base of the layers whose weight is a core times factors with orthonormal columns.

    Build one of its subclasses. A layer has the settings of the dense layer that it stands for,
    such as ``in_features`` or ``stride``.

    Attributes:
        core: An ordinary parameter.
        factors: Stiefel parameters of shape ``(size, rank)``, one for each of ``modes``. Those of
            a grouped convolution are ``(groups, size / groups, rank / groups)``.
    """

    _dense_type: ClassVar[type[nn.Module]]
    _layout_type: ClassVar[type[TuckerLayout]] = TuckerLayout
    _settings: ClassVar[tuple[str, ...]]
    _variant: Variant = PLAIN

    core: nn.Parameter
    factors: nn.ParameterList
    bias: nn.Parameter | None

    def __init__(
        self, dense: Any, rank: Rank, shape: Sequence[int] | None, device: torch.device | str | None
    ) -> None:
        # `dense` is on the meta device: torch checks and normalises the settings, at no cost.
        super().__init__()
        for name in self._settings:
            setattr(self, name, getattr(dense, name))
        groups = getattr(dense, "groups", 1)
        self._layout = self._layout_type.full(dense.weight.shape, shape, groups).with_rank(rank)
        like = torch.empty(0, device=device, dtype=dense.weight.dtype)
        self.core = nn.Parameter(like.new_empty(self._layout.core_shape))
        self.factors = nn.ParameterList(
            StiefelParameter(like.new_zeros(size)) for size in self._layout.factor_shapes
        )
        self.register_parameter("bias", None)
        for name, size in self._other_shapes(dense).items():
            self.register_parameter(name, nn.Parameter(like.new_zeros(size)))
        if not like.is_meta:
            self.reset_parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Assigning a factor gives its constraint to the list, which older pickles did not do.
        for index, factor in enumerate(self.factors):
            if isinstance(factor, StiefelParameter):
                self.factors[index] = factor

    @classmethod
    def from_dense(
        cls: type[Layer],
        layer: nn.Module,
        rank: Rank,
        *,
        shape: Sequence[int] | None = None,
        **options: Any,
    ) -> Layer:
        """Fit a new layer to a dense one, keeping its device, dtype, mode and frozen flags.

        Args:
            layer: The ``torch.nn`` layer to copy, or a layer of another class that computes the
                same. It is not changed, and nothing is shared.
            rank: As the class takes it: a single int, a tuple with an int for each mode (for Tucker
                layers only), or a float, the largest share of the weight's parameters to keep.
            shape: For linear and embedding layers, the modes to reshape the weight into.
            **options: Passed to the solver, such as ``tol``, ``starts`` or ``seed``.

        Example:
            >>> import torch, torch_polar as tp
            >>> tp.nn.TuckerConv2d.from_dense(torch.nn.Conv2d(16, 32, 3), (8, 4)).core.shape
            torch.Size([8, 4, 3, 3])
        """
        layer = standard_layer(layer) or layer
        new = cls._shell(layer, rank, shape)
        weight = widened(layer.weight)  # type: ignore[arg-type]
        if not all_finite(weight):
            raise ValueError("the layer's weight holds NaN or infinity; load sound weights first")
        return new._fill(layer, *new._layout.decompose(new._layout.stack(weight), **options))

    def to_dense(self) -> nn.Module:
        """The dense layer that computes the same, with its weight multiplied out."""
        settings = {name: getattr(self, name) for name in self._settings}
        with torch.no_grad():
            dense = self._plain(self._dense_type, self.weight, self.bias, self._variant, **settings)
        copy_attributes(self, dense)
        return dense

    @property
    def weight(self) -> Tensor:
        """The dense weight, rebuilt on each access. Gradients reach the core and the factors.

        Writing to it refits the layer, at the ranks that the new weight needs.
        """
        return Weight.of(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            return super().__setattr__(name, value)
        if isinstance(value, nn.Parameter) or not isinstance(value, Tensor):
            raise TypeError(
                f"a {type(self).__name__} has a core and factors, and cannot hold another weight; "
                "to quantize or tie it, call tp.nn.to_plain or the layer's to_dense() first"
            )
        if not (type(value) is Weight and value.is_current_in(self)):
            if value.shape != self._weight_shape:
                raise ValueError(
                    f"the layer's weight has shape {self._weight_shape}, got {tuple(value.shape)}"
                )
            self._refit(value.detach().to(self.core))

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode of the weight."""
        return self._layout.shape

    @property
    def rank(self) -> tuple[int, ...]:
        """The rank of each mode of the weight."""
        return self._layout.rank

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes that have a factor. A Tucker layer needs none for a mode at full rank."""
        return self._layout.modes

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw a weight as large as a fresh dense layer's, so that outputs vary as much."""
        for factor in self.factors:
            factor.copy_(polar_factor(torch.randn_like(factor)))
        core = widened(torch.randn_like(self.core))
        # Orthonormal factors keep the norm: the weight's is the core's.
        norm = math.sqrt(math.prod(self._layout.weight_shape) * self._dense_variance())
        self.core.copy_(core * (norm / core.norm()))
        if self.bias is not None:
            bound = math.prod(self._layout.weight_shape[1:]) ** -0.5
            nn.init.uniform_(self.bias, -bound, bound)

    def extra_repr(self) -> str:
        settings = (f"{name}={getattr(self, name)!r}" for name in self._settings)
        return f"{', '.join(settings)}, shape={self.shape}, rank={self.rank}"

    def _rebuild(self) -> Tensor:
        """``weight`` as an ordinary tensor."""
        weight = self._layout.rebuild(self.core, self._stacked_factors())
        return weight.mT if self._variant.transposed else weight

    @torch.inference_mode(False)  # the layer must still be able to train
    @torch.no_grad()
    def _refit(self, weight: Tensor) -> None:
        """Hold ``weight``: in the core alone if the factors span it, or else at other ranks."""
        if weight.is_meta:
            return
        if not all_finite(widened(weight)):
            raise ValueError("a factorised layer cannot hold a weight with NaN or infinity")
        weight = weight.mT if self._variant.transposed else weight
        with torch.autocast(weight.device.type, enabled=False):
            core = exact_core(self._layout, weight, self._stacked_factors())
            if core is not None:
                self.core.copy_(core)
                return
            layout, core, factors = exact_fit(self._layout, weight)
        self._layout, self.factors = layout, nn.ParameterList([None] * len(layout.modes))
        self._take(core, factors, self.core)
        vars(self).pop("_shared_input", None)
        if not layout.modes or self.core.requires_grad:
            warnings.warn(
                "a write to the weight of a factorised layer gave it new parameters"
                + ("" if layout.modes else ", as many as a dense layer has")
                + ("; make its optimizer again" if self.core.requires_grad else ""),
                stacklevel=users_stack_level(),
            )

    def _dense_variance(self) -> float:
        # torch draws real and imaginary parts uniformly within ±1/√fan_in.
        return (2 if self.core.is_complex() else 1) / (3 * math.prod(self._layout.weight_shape[1:]))

    @staticmethod
    def _other_shapes(dense: Any) -> dict[str, Sequence[int]]:
        """The parameters held beside the core and the factors."""
        return {} if dense.bias is None else {"bias": dense.bias.shape}

    @classmethod
    def _shell(
        cls: type[Layer], dense: Any, rank: Rank, shape: Sequence[int] | None, *, tied: bool = False
    ) -> Layer:
        """A layer with the settings of a standard layer and no numbers yet.

        One that is to be ``tied`` keeps no part of its weight outside the core and the factors.
        """
        if cls._dense_type not in type(dense).__mro__:
            raise TypeError(
                f"{cls.__name__} stands for torch.nn.{cls._dense_type.__name__}, "
                f"got {type(dense).__name__}"
            )
        settings = {name: getattr(dense, name) for name in cls._settings}
        settings |= {"rank": rank, "device": "meta", "dtype": dense.weight.dtype}
        if hasattr(dense, "bias"):
            settings["bias"] = dense.bias is not None
        if dense.weight.dim() == 2:
            settings["shape"] = shape
        else:  # a convolution has its own modes, which is all that `shape` may say
            TuckerLayout.full(dense.weight.shape, shape, dense.groups)
        layer = cls(**settings)
        layer._variant = variant_of(dense)
        copy_attributes(dense, layer)
        return layer

    def _fill(self: Layer, dense: Any, core: Tensor, factors: Factors) -> Layer:
        """Take the given core and factors, and everything else from ``dense``."""
        self._take(core, factors, dense.weight)
        if self.bias is not None:
            self.bias = parameter_like(dense.bias, dense.bias)
        return self.train(dense.training)

    def _take(self, core: Tensor, factors: Factors, like: Tensor) -> None:
        """Make new parameters, with the dtype, device and frozen flag of ``like``."""
        self.core = parameter_like(core.reshape(self._layout.core_shape), like)
        for index, (mode, size) in enumerate(
            zip(self.modes, self._layout.factor_shapes, strict=True)
        ):
            factor = StiefelParameter(factors[mode].reshape(size).to(like).contiguous())
            self.factors[index] = factor.requires_grad_(like.requires_grad)

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        """The shape of ``weight``, without building it."""
        return self._layout.weight_shape[:: -1 if self._variant.transposed else 1]

    def _stacked_factors(self) -> dict[int, Tensor]:
        stacks = (factor if self._layout.groups > 1 else factor[None] for factor in self.factors)
        return dict(zip(self.modes, stacks, strict=True))

    def _plain(
        self,
        kind: type[nn.Module],
        weight: Tensor,
        bias: Tensor | None,
        variant: Variant = PLAIN,
        /,
        **settings: Any,
    ) -> nn.Module:
        """A dense layer holding copies of ``weight`` and ``bias``."""
        bias = None if bias is None else parameter_like(bias, bias)
        layer = dense_layer(kind, variant, parameter_like(weight, self.core), bias, **settings)
        return layer.train(self.training)

    def _plain_dense(self) -> nn.Module:
        """The ``torch.nn`` layer with this one's weight and settings, but not its variant."""
        weight = self.weight.mT if self._variant.transposed else self.weight
        settings = {name: getattr(self, name) for name in self._settings}
        return self._plain(self._dense_type, weight, self.bias, **settings)

    def _plain_chain(self) -> list[nn.Module]:
        """``torch.nn`` layers that compute the same in turn."""
        raise NotImplementedError


def parameter_like(values: Tensor, like: Tensor) -> nn.Parameter:
    """A copy of ``values`` with the dtype, device and frozen flag of ``like``."""
    copy = torch.empty(values.shape, dtype=like.dtype, device=like.device).copy_(values.detach())
    return nn.Parameter(copy, requires_grad=like.requires_grad)
