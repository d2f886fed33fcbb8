"""Finding a model's weights in a checkpoint."""

from collections.abc import Mapping
from pathlib import Path

import torch

from ..._text import plain
from ..arrays import Route, StoredTensor, name_of
from ..formats import scan
from ._read import listing

# Where trainers keep the weights, beside the optimizer's state.
_STATE_DICTS = (".state_dict", ".model_state_dict", ".model")


def read_state_dict(path: Path, key: str | None = None) -> tuple[str, dict[str, torch.Tensor]]:
    """The key of the dictionary that holds a model's tensors, and those under their own names.

    The tensors are not copied, so weights that were tied when saved still share their memory.
    """
    found = scan(path)
    entries = {name_of(route): entry for route, entry in found}
    optimizers = {r[: r.index(".param_groups")] for r, _ in found if ".param_groups" in r}
    tensors = {
        route: entry
        for route, entry in found
        if isinstance(entry, StoredTensor)
        and not any(start and route[: len(start)] == start for start in optimizers)
    }
    key = _weights_key(tensors) if key is None else key
    prefix = f"{key}." if key else ""
    state = {name_of(r): x for r, x in tensors.items() if name_of(r).startswith(prefix)}
    if not state:
        where = f" under {key}" if key else ""
        raise ValueError(plain(f"{path} has no tensors{where}; it holds {listing(entries)}"))
    return key, {name.removeprefix(prefix): x._load(shared=True) for name, x in state.items()}


def _weights_key(tensors: Mapping[Route, StoredTensor]) -> str:
    """The key of the usual dictionary of weights, or of the only one, or else of the whole file."""
    nested = {route[0] for route in tensors if len(route) > 1}
    start = next(((step,) for step in _STATE_DICTS if step in nested), ())
    holders: dict[Route, set[tuple[str, tuple[int, ...]]]] = {}
    for route, tensor in tensors.items():
        if route and route[: len(start)] == start and route[-1].endswith(".weight"):
            holders.setdefault(route[:-1], set()).add((route[-1], tensor.shape))
    # A dictionary whose weight has no layer's name before it is one layer of a nested model.
    models = [route for route, held in holders.items() if {key for key, _ in held} != {".weight"}]
    if len(holders) == 1 and (models or not start):
        return name_of(*holders)
    return name_of(start)
