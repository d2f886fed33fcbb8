"""Dense layers that differ a little from torch's own: transposed, scaled or padded beforehand."""

from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor, nn

NARROWING = "_before_narrowing"


@dataclass(frozen=True)
class Variant:
    """How a layer differs from the ``torch.nn`` layer of its kind.

    Attributes:
        transposed: A linear layer's weight is stored ``(in, out)``.
        scale: An embedding's rows are multiplied by this.
        margins: The zeros put around a convolution's input before its ordinary padding, in the
            order of ``torch.nn.functional.pad``. ``"same"`` is as many as give
            ``ceil(size / stride)`` outputs, with the odd one at the end.
    """

    transposed: bool = False
    scale: float = 1.0
    margins: tuple[int, ...] | Literal["same"] = ()


PLAIN = Variant()


def variant_of(layer: nn.Module) -> Variant:
    """The variant of a factorised layer, or of one that ``standard_layer`` gave."""
    return getattr(layer, "_variant", PLAIN)


def add_margins(conv: Any, x: Tensor) -> Tensor:
    """``x`` with the zeros that the variant of a convolution puts around it."""
    margins: Any = variant_of(conv).margins
    if not margins:
        return x
    if margins == "same":
        margins = []
        for axis in range(-1, -1 - len(conv.kernel_size), -1):
            reach = (conv.kernel_size[axis] - 1) * conv.dilation[axis]
            total = reach - (x.shape[axis] - 1) % conv.stride[axis]
            total = (total + abs(total)) // 2  # max(total, 0), in a form that can be traced
            margins += [total // 2, total - total // 2]
    return nn.functional.pad(x, margins)


class TransposedLinear(nn.Linear):
    """``x @ weight + bias``."""

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.weight.mT, self.bias)


class ScaledEmbedding(nn.Embedding):
    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input) * variant_of(self).scale


class _Padded(nn.Module):
    def forward(self, input: Tensor) -> Tensor:
        return super().forward(add_margins(self, input))


class PaddedConv1d(_Padded, nn.Conv1d):
    pass


class PaddedConv2d(_Padded, nn.Conv2d):
    pass


class PaddedConv3d(_Padded, nn.Conv3d):
    pass


_SUBCLASSES: dict[type[nn.Module], type[nn.Module]] = {
    nn.Linear: TransposedLinear,
    nn.Embedding: ScaledEmbedding,
    nn.Conv1d: PaddedConv1d,
    nn.Conv2d: PaddedConv2d,
    nn.Conv3d: PaddedConv3d,
}
DENSE = tuple(_SUBCLASSES)


def dense_layer(
    kind: type[nn.Module], variant: Variant, weight: Tensor, bias: Tensor | None, **settings: Any
) -> nn.Module:
    """A layer of one of the ``DENSE`` kinds that holds the very parameters given."""
    layer: Any = (kind if variant == PLAIN else _SUBCLASSES[kind])(**settings, device="meta")
    layer.weight = weight
    if hasattr(layer, "bias"):
        layer.bias = bias
    if variant != PLAIN:
        layer._variant = variant
    return layer


def copy_attributes(source: nn.Module, target: nn.Module) -> None:
    """Give ``target`` the plain values of ``source`` that it lacks, as a parent may read them."""
    own_classes = [cls for cls in type(source).__mro__ if not issubclass(nn.Module, cls)]
    for holder in (source, *own_classes):
        for name, value in vars(holder).items():
            if not name.startswith("_") and _is_plain(value) and not hasattr(target, name):
                setattr(target, name, value)
    for name, buffer in source.named_buffers(recurse=False):
        if not hasattr(target, name):
            target.register_buffer(name, buffer.clone(), persistent=False)
    if NARROWING in vars(source):
        setattr(target, NARROWING, getattr(source, NARROWING))


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str)
