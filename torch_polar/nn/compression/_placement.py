"""Models that are spread over devices by accelerate, or lie on a device with no float64."""

import importlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import ACCELERATE_FORWARD, ACCELERATE_HOOK
from ...linalg import doubled
from ..layers import copy_with

_HOOK_ATTRIBUTES = (ACCELERATE_HOOK, ACCELERATE_FORWARD, "forward")
# accelerate wraps these methods of the whole model, to warn of moving it.
_GUARDED = ("to", "cuda", "npu", "mlu", "sdaa", "musa", "xpu", "neuron")


def has_double(device: torch.device) -> bool:
    return doubled(torch.empty(0, dtype=torch.float32, device=device)).dtype == torch.float64


def without_placement(model: nn.Module, private: bool = False) -> nn.Module:
    """The model as plain modules, whose weights can all be computed with where they lie.

    It is ``model`` itself if that is so already, on one device, and no ``private`` copy of the
    modules is asked for. Otherwise accelerate's hooks are left off, and weights that are offloaded,
    or on a device with no float64, are copied to the CPU. The others share their memory.
    """
    tensors = [*model.parameters(), *model.buffers()]
    devices = {x.device for x in tensors if not x.is_meta}
    awkward = {device for device in devices if not has_double(device)}
    if not (private or awkward or len(devices) > 1 or _is_dispatched(model)):
        return model
    if any(map(nn.parameter.is_lazy, tensors)):  # which the caller refuses
        return model
    stand_ins: dict[Any, Any] = _offloaded(model)
    stand_ins |= {x: _like(x, x.cpu()) for x in tensors if x.device in awkward}
    stand_ins = {x: _like(x, x) for x in tensors} | stand_ins
    stand_ins |= {
        vars(x)[ACCELERATE_HOOK]: None for x in model.modules() if ACCELERATE_HOOK in vars(x)
    }
    plain = copy_with(model, {}, stand_ins=stand_ins)
    for module in plain.modules():
        if ACCELERATE_HOOK in vars(module):
            own = vars(module).get(ACCELERATE_FORWARD)
            for name in _HOOK_ATTRIBUTES:
                vars(module).pop(name, None)
            if getattr(own, "__func__", None) is not type(module).forward and own is not None:
                module.forward = own
        for name, x in vars(module).items():
            if isinstance(x, Tensor) and x.device in awkward:
                vars(module)[name] = x.cpu()
    for name in _GUARDED:
        vars(plain).pop(name, None)
    return plain


def place_like(new: nn.Module, model: nn.Module) -> None:
    """Put each module of ``new`` where ``model`` has it. Offloaded weights stay on the CPU."""
    devices = {x.device for x in (*model.parameters(), *model.buffers())}
    if len(devices) == 1 and not _is_dispatched(model):
        new.to(devices.pop())
    olds = dict(model.named_modules())
    moved: dict[Tensor, Tensor] = {}  # so that ties are kept
    homes: dict[str, torch.device | None] = {}
    for name, module in new.named_modules():
        old = olds.get(name)
        own = [] if old is None else [*old.parameters(False), *old.buffers(False)]
        homes[name] = own[0].device if own else homes.get(name.rpartition(".")[0])
        for key, x in [
            *module._parameters.items(),
            *module._buffers.items(),
            *vars(module).items(),
        ]:
            was = getattr(old, key, None) if isinstance(x, Tensor) else None
            home = was.device if isinstance(was, Tensor) else homes[name]
            if (
                isinstance(x, Tensor)
                and home is not None
                and home not in (x.device, torch.device("meta"))
            ):
                if x not in moved:
                    moved[x] = _like(x, x.to(home))
                setattr(module, key, moved[x])
    if _is_dispatched(model) and (places := getattr(model, "hf_device_map", None)):
        accelerate = importlib.import_module("accelerate")  # which dispatched the model

        places = {name: "cpu" if place == "disk" else place for name, place in places.items()}
        accelerate.dispatch_model(new, places)


def move_layers(homes: Mapping[nn.Module, torch.device]) -> None:
    """Put the parameters of each layer on its device. Those that are shared stay so."""
    moved: dict[Tensor, Tensor] = {}
    for layer, home in homes.items():
        for module in layer.modules():
            for key, x in [*module._parameters.items()]:
                if x is not None and x.device != home:
                    if x not in moved:
                        moved[x] = _like(x, x.to(home))
                    setattr(module, key, moved[x])


def _is_dispatched(model: nn.Module) -> bool:
    return any(ACCELERATE_HOOK in vars(module) for module in model.modules())


def _offloaded(model: nn.Module) -> dict[Tensor, Tensor]:
    """The values of the tensors that accelerate's hooks hold elsewhere."""
    found = {}
    for module in model.modules():
        outer: Any = vars(module).get(ACCELERATE_HOOK)
        for hook in getattr(outer, "hooks", [outer]):
            if getattr(hook, "offload", False):
                deep = hook.place_submodules
                for key, x in (*module.named_parameters("", deep), *module.named_buffers("", deep)):
                    if x.is_meta:
                        found[x] = _like(x, hook.weights_map[key].to("cpu", x.dtype))
    return found


def _like(x: Tensor, values: Tensor) -> Tensor:
    """``values`` as a tensor of the class and the frozen flag of ``x``."""
    if not isinstance(x, nn.Parameter):
        return values.detach()
    if values.device == x.device:
        return x if type(x) is not nn.Parameter else nn.Parameter(values.detach(), x.requires_grad)
    kind = type(x) if issubclass(type(x), nn.Parameter) else nn.Parameter
    return kind(values.detach()).requires_grad_(x.requires_grad)
