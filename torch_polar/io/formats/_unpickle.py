"""Loading a checkpoint that has other objects beside its tensors, without running their code."""

import pickle
import re
import warnings
from collections import OrderedDict
from pathlib import Path
from typing import Any, ClassVar

import torch

from ..arrays import Refusal

_MOST_NAMES = 256
# Lower-case names that build data. A file that calls any other function is a program.
_DATA = re.compile(
    r"(numpy|pandas|collections|datetime|functools|copyreg|_operator)\..*"
    r"|builtins\.(dict|list|tuple|frozenset|int|float|str|bytes|slice|range|object|getattr)"
)


class Placeholder:
    """Takes the place of an object of the class ``name``, and keeps nothing of it."""

    name: ClassVar[str]
    # torch's unpickler puts items only in a real dictionary or list.
    container: ClassVar[type | None] = None

    def __new__(cls, *args: Any) -> Any:
        is_class = cls.name.rpartition(".")[2].lstrip("_")[:1].isupper()
        if not is_class and not _DATA.fullmatch(cls.name):
            raise unsafe(cls.name)
        return super().__new__(cls) if cls.container is None else cls.container()

    def __setstate__(self, state: Any) -> None:
        pass


def unsafe(name: str) -> Refusal:
    return Refusal(
        f"it holds a pickled {name}, and loading that could run code; save only tensors, as in "
        "torch.save(model.state_dict(), path)"
    )


def load_without_code(path: Path, *, mmap: bool) -> Any:
    """``torch.load(weights_only=True)``, with a placeholder for each class that torch refuses.

    Nothing that the file names is imported. torch reports one obstacle at a time, in words.
    """
    placeholders: dict[str, type[Placeholder]] = {}
    for _ in range(_MOST_NAMES):
        try:
            allowed: list[Any] = [(v, k) for k, v in placeholders.items()]
            with torch.serialization.safe_globals(allowed), warnings.catch_warnings():
                # torch 2.14 says that it checks sparse indices, which is what we want of it.
                warnings.filterwarnings("ignore", "Validating sparse tensor invariants")
                return torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
        except pickle.UnpicklingError as error:
            if not _clear_obstacle(str(error), placeholders):
                break
    raise Refusal(
        "it is damaged, or holds more than tensors and plain containers; save it again "
        "with torch.save(model.state_dict(), path)"
    )


def _clear_obstacle(message: str, placeholders: dict[str, type[Placeholder]]) -> bool:
    if found := re.search(r"GLOBAL (\S+)", message):
        name = found[1] if "." in found[1] else f"builtins.{found[1]}"
        if name in placeholders or "is blocked" in message:
            raise unsafe(name)
        placeholders[name] = type(f"Placeholder{len(placeholders)}", (Placeholder,), {"name": name})
        return True
    if found := re.search(r"Can only (SETITEM|append|extend).*Placeholder(\d+)", message):
        list(placeholders.values())[int(found[2])].container = (
            OrderedDict if found[1] == "SETITEM" else list
        )
    return bool(found)
