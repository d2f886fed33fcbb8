"""Keeping the methods of a transformers model right once it is compressed."""

import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ..._compat import declare_ties, has_peft_adapters
from .._transformers import pretrained_models, skeleton
from ..layers import FactorizedLayer, before_narrowing
from ._configs import departures
from ._folders import write_folder
from ._format import FilePath, key_of

_WEIGHT = re.compile(r"\.(weight|core|factors\.\d+)$")


def guard_folders(model: nn.Module) -> None:
    """Adapt each transformers model inside ``model`` to its compressed layers, in place.

    One that its config describes is left as any other, so it saves an ordinary checkpoint. The
    others save a folder that only ``load_pretrained`` opens.
    """
    for _, inner in pretrained_models(model):
        _update_ties(inner)
        ordinary = is_ordinary(inner)
        for method in (save_pretrained, resize_token_embeddings):
            vars(inner).pop(method.__name__, None)
            if not ordinary:
                # Unlike a bound method of another class, a partial survives pickling.
                setattr(inner, method.__name__, functools.partial(method, inner))


def forbid_folders(model: nn.Module) -> None:
    """Adapt the transformers models inside one from ``to_plain``, which no folder can describe."""
    for _, inner in pretrained_models(model):
        _update_ties(inner)
        if "save_pretrained" in vars(inner):
            vars(inner).pop("resize_token_embeddings", None)
            inner.save_pretrained = _Refusal(
                "from_pretrained could not rebuild the layers of to_plain; call save_pretrained "
                "on the compressed model, or export this one or torch.save it"
            )


class _Refusal(str):
    """Raises when called. It pickles as a plain string, which needs no package and raises too."""

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        raise ValueError(str(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def __deepcopy__(self, memo: Any) -> "_Refusal":
        return self


# Pickles name the next two functions, so they must stay in this module.
def save_pretrained(
    model: Any,
    save_directory: FilePath,
    is_main_process: bool = True,
    state_dict: Mapping[str, Tensor] | None = None,
    push_to_hub: bool = False,
    *args: Any,
    **options: Any,
) -> None:
    """Save the model as a folder that ``tp.load_pretrained`` opens."""
    if has_peft_adapters(model):  # only the adapters are saved
        arguments = (save_directory, is_main_process, state_dict, push_to_hub, *args)
        return type(model).save_pretrained(model, *arguments, **options)
    if push_to_hub:
        raise ValueError("save a compressed model without push_to_hub, then call its push_to_hub()")
    if options.get("variant"):
        raise ValueError("a compressed model's folder holds no variants; give each its own folder")
    if is_main_process:
        write_folder(model, save_directory, state_dict)


def resize_token_embeddings(
    model: Any,
    new_num_tokens: int | None = None,
    pad_to_multiple_of: int | None = None,
    *args: Any,
    **options: Any,
) -> nn.Module:
    """Resize the tables as transformers does. Factorised ones become dense first."""
    table, head = model.get_input_embeddings(), model.get_output_embeddings()
    cores = {layer.core for layer in (table, head) if isinstance(layer, FactorizedLayer)}
    if cores:
        size = new_num_tokens or table.num_embeddings
        if size + -size % (pad_to_multiple_of or 1) == table.num_embeddings:
            return table
        warnings.warn(
            "resize_token_embeddings makes the factorised token tables dense again; "
            "resize the model before compressing it to keep them small",
            stacklevel=2,
        )
        _make_dense(model, cores)
        guard_folders(model)
    resize = type(model).resize_token_embeddings
    return resize(model, new_num_tokens, pad_to_multiple_of, *args, **options)


def _make_dense(model: nn.Module, cores: set[nn.Parameter]) -> None:
    """Multiply out, in place, the layers that have these cores. Ties are kept."""
    weights: dict[Tensor, Tensor] = {}
    layers: dict[nn.Module, Any] = {}
    for name, layer in list(model.named_modules(remove_duplicate=False)):
        if isinstance(layer, FactorizedLayer) and layer.core in cores:
            if layer not in layers:
                dense = layers[layer] = layer.to_dense()
                dense.weight = weights.setdefault(layer.core, dense.get_parameter("weight"))
                if layer.bias is not None:
                    dense.bias = layer.bias
            model.set_submodule(name, layers[layer])


def is_ordinary(model: Any) -> bool:
    """Whether transformers builds this very architecture from the model's config."""
    modules = list(model.modules())
    if any(isinstance(module, FactorizedLayer) for module in modules):
        return False
    if not any(any(before_narrowing(module).values()) for module in modules):
        return True
    try:
        return not departures(model, skeleton(type(model), model.config))
    except Exception:  # a subclass whose constructor takes more than a config
        return False


def _update_ties(model: Any) -> None:
    """Make transformers' lists of tied keys name the parameters that are tied now."""
    known = getattr(model, "all_tied_weights_keys", {})
    parameters = dict(model.named_parameters(remove_duplicate=False))
    ties: dict[str, str] = {}
    for target, source in known.items():
        pairs = [(target, source)]
        if _WEIGHT.search(target) and _WEIGHT.search(source):
            target, source = _WEIGHT.sub("", target), _WEIGHT.sub("", source)
            leaves = [k[len(target) + 1 :] for k in parameters if k.startswith(f"{target}.")]
            pairs = [(key_of(target, leaf), key_of(source, leaf)) for leaf in leaves]
        ties |= {t: s for t, s in pairs if t in parameters and parameters[t] is parameters.get(s)}
    if ties != known:
        declare_ties(model, ties)
