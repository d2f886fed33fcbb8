"""What narrowing did to a module, as a model file records it."""

from dataclasses import dataclass, field
from typing import Any

from torch import nn

from ..layers import before_narrowing, shapes_of

Shape = tuple[int, ...]


@dataclass
class Narrowing:
    """The shapes of a module's tensors and its numeric attributes, each before and after."""

    shapes: dict[str, tuple[Shape, Shape]] = field(default_factory=dict)
    sizes: dict[str, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, module: nn.Module) -> "Narrowing":
        before = before_narrowing(module)
        after = shapes_of(module)
        # A layer from to_plain has the note of a narrowed one, but no weight of its own.
        shapes = {
            k: (tuple(shape), after[k]) for k, shape in before["shapes"].items() if k in after
        }
        sizes = {name: (size, getattr(module, name)) for name, size in before["sizes"].items()}
        return cls(shapes, sizes)

    @classmethod
    def parse(cls, entry: Any) -> "Narrowing":
        shapes = {name: (tuple(old), tuple(new)) for name, (old, new) in entry["shapes"].items()}
        sizes = {name: (old, new) for name, (old, new) in entry["sizes"].items()}
        lengths = [n for pair in shapes.values() for shape in pair for n in shape]
        numbers = [n for pair in sizes.values() for n in pair]
        if not all(type(n) is int for n in lengths) or not all(map(is_number, numbers)):
            raise ValueError("a narrowed size is not a number")
        return cls(shapes, sizes)

    def before(self) -> dict[str, dict[str, Any]]:
        """The first shapes and sizes, as a module notes them."""
        shapes = {name: list(shape) for name, (shape, _) in self.shapes.items()}
        return {"shapes": shapes, "sizes": {name: size for name, (size, _) in self.sizes.items()}}

    def __bool__(self) -> bool:
        return bool(self.shapes or self.sizes)

    def __or__(self, other: "Narrowing") -> "Narrowing":
        return Narrowing(self.shapes | other.shapes, self.sizes | other.sizes)


def is_number(value: Any) -> bool:
    return type(value) in (int, float)
