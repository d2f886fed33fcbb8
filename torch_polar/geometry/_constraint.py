"""The constraint as a module holds it. The parameter's class and ``manifold`` are only a cache.

Meta devices, loaders and sharding all replace parameters, and some do so with no hook. So every
constraint is also listed in a registry, and optimizers refresh the caches before they rely on them.
Forward passes are left alone, which keeps TorchScript, export and torch.compile as they were.
"""

import functools
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._compat import is_fsdp1
from . import _callers, _registry
from ._distance import Finding, drift, warn
from ._monitor import check_in_backward
from ._parameter import manifold_of, set_manifold
from ._projection import project
from ._shards import is_dtensor, whole
from ._stiefel import Stiefel

_AFTER_LOAD = -1  # the key of a hook; torch counts its own from 0


class Constraint:
    """Says that a module's parameter ``name`` is orthonormal. It is the module's load hook too.

    Attributes:
        parameters: The module's own table. The module itself would make a reference cycle.
        projects: Loaded values are projected, as ``orthogonal`` promises. If not, they are kept.
        warned: The user has heard that the weight left the manifold.
        borrowed: The weight was put here by someone else, who may still use its storage.
        sharers: Its entry in the registry, which lasts as long as it is held.
    """

    projects = warned = borrowed = False

    def __init__(self, name: str, manifold: Stiefel) -> None:
        self.name, self.manifold = name, manifold

    def bind(self, layer: nn.Module) -> "Constraint":
        hooks = layer._load_state_dict_post_hooks
        self.label = f"{type(layer).__name__}.{self.name}"
        self.parameters: dict[str, Any] = layer._parameters
        self.handle = RemovableHandle(hooks)
        unused = min([_AFTER_LOAD, *hooks]) - 1  # torch's next key may be taken in a pickled layer
        self.handle.id = next((key for key in hooks if hooks[key] is self), unused)
        hooks[self.handle.id] = self
        self.sharers = _registry.add(self, self.weight)
        return self

    def remove(self) -> None:
        self.handle.remove()
        _registry.remove(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "sharers"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "ndim" in state:  # the first release did not store where the hook belongs
            vars(self).update(name=state["name"], manifold=Stiefel(ndim=state["ndim"]))
            self.projects = True
        else:
            vars(self).update(state)
        if "parameters" in state:
            self.sharers = _registry.add(self, self.weight)
            check_in_backward(self.weight, self)
        else:
            _bind_when_unpickled()

    @property
    def weight(self) -> Any:
        """The parameter, or None if it has since been pruned or parametrised."""
        return self.parameters.get(self.name)

    def mark(self, weight: Any) -> None:
        """Cache the constraint on ``weight``, which is the parameter or is about to be."""
        self.sharers = _registry.add(self, weight)
        if hasattr(weight, "manifold"):
            self.manifold = manifold_of(weight) or self.manifold
            return
        markable = type(weight) is nn.Parameter or is_dtensor(weight)
        if markable and weight.dim() >= self.manifold.ndim and not is_fsdp1(weight):
            set_manifold(weight, self.manifold)
            self.borrowed = True
            check_in_backward(weight, self)

    def __call__(self, layer: nn.Module, incompatible_keys: Any) -> None:
        model = _callers.model_being_loaded() or layer
        hooks = model._load_state_dict_post_hooks
        if model is not layer:
            # A layer that shares the weight may load after this one, so wait for the whole model.
            hooks.pop(_AFTER_LOAD, None)
            hooks[_AFTER_LOAD] = _after_load
        elif _AFTER_LOAD not in hooks and self is constraints_of(layer)[-1]:
            _after_load(layer, incompatible_keys)


@functools.cache
def _bind_when_unpickled() -> None:
    """From now on, a module that is unpickled binds its constraints.

    Those of the first release know nothing of their module, which pickle completes after them.
    """
    set_state = nn.Module.__setstate__

    @functools.wraps(set_state)
    def set_state_and_bind(layer: nn.Module, state: dict[str, Any]) -> None:
        set_state(layer, state)
        constraints_of(layer)

    nn.Module.__setstate__ = set_state_and_bind  # type: ignore[method-assign]


def constraints_of(layer: nn.Module) -> list[Constraint]:
    hooks = vars(layer).get("_load_state_dict_post_hooks", {})
    found = [hook for hook in hooks.values() if isinstance(hook, Constraint)]
    return [each if hasattr(each, "parameters") else each.bind(layer) for each in found]


def constraint_of(layer: nn.Module, name: str) -> Constraint | None:
    return next((each for each in constraints_of(layer) if each.name == name), None)


def restore() -> None:
    """Mark every constrained parameter that has been replaced. It visits every constraint."""
    for constraint in _registry.every_constraint():
        constraint.mark(constraint.weight)


def restore_swapped(params: Iterable[Tensor]) -> None:
    """Mark those of ``params`` that have lost their mark in place, as torch's swap makes them."""
    for param in params:
        if not hasattr(param, "manifold"):
            for constraint in _registry.constraints_on(param):
                constraint.mark(param)


def _after_load(model: nn.Module, incompatible_keys: Any) -> None:
    """Check each constrained weight that ``model.load_state_dict`` has just brought in."""
    model._load_state_dict_post_hooks.pop(_AFTER_LOAD, None)
    # One entry for each weight, and a constraint that projects wins among those that share it.
    owners: dict[int, tuple[str, nn.Module, Constraint]] = {}
    for path, layer in model.named_modules():
        for constraint in constraints_of(layer):
            constraint.mark(constraint.weight)
            if constraint.projects or id(constraint.weight) not in owners:
                key = f"{path}.{constraint.name}".lstrip(".")
                owners[id(constraint.weight)] = key, layer, constraint
    missing = set(incompatible_keys.missing_keys)
    named = model.named_parameters(remove_duplicate=False)
    loaded = {id(weight) for key, weight in named if key not in missing and not weight.is_meta}

    moved: list[Finding] = []
    astray: list[Finding] = []
    for key, layer, constraint in owners.values():
        weight, manifold = constraint.weight, constraint.manifold
        if id(weight) not in loaded or manifold_of(weight) is None or is_fsdp1(weight):
            continue
        if constraint.projects:
            far = project(layer, weight, whole(weight), manifold, key, borrowed=constraint.borrowed)
        else:
            far = drift(whole(weight), manifold).item()
        constraint.warned = bool(far) and not constraint.projects
        if far:
            (moved if constraint.projects else astray).append((repr(key), weight, far))
    remedy = (
        "To keep such values, as of an EMA or SWA average, a merged LoRA or a dense checkpoint, "
        "call tp.remove_orthogonal on the layer before loading."
    )
    what = "was loaded with values that are not orthonormal"
    warn(moved, what, f"They were projected, so the model is not the one that was saved. {remedy}")
    warn(astray, what, f"The next step of StiefelPolarOptimizer will project them. {remedy}")
