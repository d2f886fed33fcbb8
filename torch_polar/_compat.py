"""Every private name of another package that this one uses, each with a fallback.

A fallback may be slower, but it gives the same answer or an error. The attributes of a module, such
as ``_parameters``, are used where they are needed: torch pickles them, so it cannot rename them.
"""

import pkgutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import tensorly
import torch
from torch import Tensor, nn


def _find(name: str, fallback: Any = None) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return fallback


def _unsupported(task: str) -> RuntimeError:
    return RuntimeError(
        f"this torch_polar cannot {task} with torch {torch.__version__}; upgrade torch_polar"
    )


# Unlike the public decorator, it does not import the compiler, which takes a second.
disable_compiler = _find("torch:_disable_dynamo", torch.compiler.disable)

BATCH_NORMS = _find(
    "torch.nn.modules.batchnorm:_BatchNorm",
    (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
)
CONVOLUTIONS = _find(
    "torch.nn.modules.conv:_ConvNd",
    (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)

_functorch_is_active = _find("torch._C:_are_functorch_transforms_active", lambda: True)
count_dispatch_modes = _find("torch._C:_len_torch_dispatch_stack", lambda: 1)


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward-mode autograd may be at work."""
    return _functorch_is_active() or getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0


# What torch's own operators use to be differentiated inside the dispatcher. Without all of it an
# ordinary function serves autograd, and raises under the derivatives of ``torch.func``.
_in_dispatcher = (
    _find("torch.autograd.function:_SingleLevelFunction"),
    _find("torch._functorch.utils:enable_single_level_autograd_function"),
    _find("torch.autograd.forward_ad:_set_fwd_grad_enabled"),
    _find("torch._C:_is_fwd_grad_enabled"),
)
OperatorFunction, operator_functions, _set_forward_mode, _in_forward_mode = (
    _in_dispatcher
    if all(_in_dispatcher)
    else (torch.autograd.Function, nullcontext, nullcontext, lambda: True)
)
_below_autograd = _find("torch._C:_AutoDispatchBelowAutograd")


def with_tangents() -> AbstractContextManager[Any]:
    """Forward-mode autograd, which is off inside the rules of a function."""
    return _set_forward_mode(True)


def autograd_modes() -> AbstractContextManager[None]:
    """A context that brings back the reverse and forward modes as they are now."""

    @contextmanager
    def restored(reverse: bool, forward: bool) -> Iterator[None]:
        with torch.set_grad_enabled(reverse), _set_forward_mode(forward):
            yield

    return restored(torch.is_grad_enabled(), _in_forward_mode())


def below_autograd(op: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Call an operator from its own autograd kernel."""
    if _below_autograd is None:
        with torch.inference_mode():
            result = op(*inputs)
        return result.clone()
    with _below_autograd():
        return op(*inputs)


@contextmanager
def _no_autocast() -> Iterator[None]:
    with ExitStack() as stack:
        for device in {torch.device("cpu"), torch.accelerator.current_accelerator()} - {None}:
            stack.enter_context(torch.autocast(device.type, enabled=False))  # type: ignore[union-attr]
        yield


no_autocast = _find("torch._C:_DisableAutocast", _no_autocast)

_exclude, _keys = _find("torch._C:_SetExcludeDispatchKeyGuard"), _find("torch._C:DispatchKey")


@contextmanager
def lazy_views() -> Iterator[None]:
    """A dispatch mode runs operators with lazy conjugation off, which would make ``mH`` ``mT``."""
    if _exclude and _keys:
        with _exclude(_keys.Conjugate, False), _exclude(_keys.Negative, False):
            yield
    elif (torch.tensor(1j, device="cpu").conj() * 1).imag > 0:
        raise _unsupported("take this polar factor under a dispatch mode")
    else:
        yield


def _tree_map_only(kind: type, function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, kind):
        return function(tree)
    rebuild: Any = type(tree)
    if isinstance(tree, Mapping):
        return rebuild({key: _tree_map_only(kind, function, x) for key, x in tree.items()})
    if isinstance(tree, list | tuple):
        return getattr(tree, "_make", rebuild)([_tree_map_only(kind, function, x) for x in tree])
    return tree


def _tree_leaves(tree: Any) -> list[Any]:
    if not isinstance(tree, Mapping | list | tuple):
        return [tree]
    parts = tree.values() if isinstance(tree, Mapping) else tree
    return [leaf for part in parts for leaf in _tree_leaves(part)]


tree_map_only = _find("torch.utils._pytree:tree_map_only", _tree_map_only)
tree_leaves = _find("torch.utils._pytree:tree_leaves", _tree_leaves)


class _NoDispatchMode:
    def __enter__(self) -> None:
        raise _unsupported("record a model for calibration")

    def __exit__(self, *_: object) -> None: ...


TorchDispatchMode: Any = _find("torch.utils._python_dispatch:TorchDispatchMode", _NoDispatchMode)


def _make_subclass(cls: type, data: Tensor, requires_grad: bool) -> Tensor:
    return data.detach().as_subclass(cls).requires_grad_(requires_grad)


def _make_wrapper_subclass(cls: type, shape: Sequence[int], **like: Any) -> Tensor:
    return torch.empty((), **like).expand(shape).as_subclass(cls)


make_subclass = _find("torch:Tensor._make_subclass", _make_subclass)
make_wrapper_subclass = _find("torch:Tensor._make_wrapper_subclass", _make_wrapper_subclass)


def _parse_to(*args: Any, **kwargs: Any) -> tuple[Any, ...]:
    given = [*args, *kwargs.values()]
    given += [part for x in given if isinstance(x, Tensor) for part in (x.device, x.dtype)]
    device = next((torch.device(x) for x in given if type(x) in (str, int, torch.device)), None)
    dtype = next((x for x in given if isinstance(x, torch.dtype)), None)
    return device, dtype, any(x is True for x in given), None


parse_to = _find("torch._C._nn:_parse_to", _parse_to)


def _copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


copy_each = _find("torch:_foreach_copy_", _copy_each)


def version_of(tensor: Tensor) -> object:
    """Changes with every in-place edit. Without torch's counter, it changes every time."""
    version = getattr(tensor, "_version", None)
    return object() if version is None else version


def stored_entries(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """The indices and values of a COO tensor, without the cost of sorting them."""
    if hasattr(tensor, "_indices") and hasattr(tensor, "_values"):
        return tensor._indices(), tensor._values()
    tensor = tensor.coalesce()
    return tensor.indices(), tensor.values()


def is_mutating(op: Any) -> bool:
    """Whether an operator writes to one of its arguments."""
    if hasattr(op, "_schema"):
        return op._schema.is_mutable
    name, _, overload = op.name().partition(".")
    return name.endswith("_") or overload.endswith("out")


def gradient_hooks(tensor: Tensor) -> dict[int, Any]:
    """The hooks that run once its gradient is accumulated. Deleting one removes it."""
    return getattr(tensor, "_post_accumulate_grad_hooks", None) or {}


def argument_names(op: Any) -> list[str]:
    """Those of an operator, in their order."""
    if not hasattr(op, "_schema"):
        raise _unsupported("record attention for calibration")
    return [argument.name for argument in op._schema.arguments]


def is_fsdp1(parameter: Tensor) -> bool:
    """Whether FSDP1 has flattened it. Without the mark, it is refused for its shape instead."""
    return getattr(parameter, "_fsdp_flattened", False)


def flattened_into(parameter: Tensor) -> list[tuple[nn.Module, str]]:
    """The layer and the name of each weight that a flat parameter of FSDP1 holds."""
    return [(layer, name) for name, layer, *_ in getattr(parameter, "_param_infos", ())]


# The attribute by which nn.Parameter marks a tensor whose class it has to keep.
PARAMETER_MARK = "_is_param"
# Where accelerate keeps a module's hook and its own forward. If they move, no hook is found.
ACCELERATE_HOOK, ACCELERATE_FORWARD = "_hf_hook", "_old_forward"
# Keeps tifffile from opening the other files of a set. It raises if it loses this keyword.
ONE_TIFF_FILE = {"_multifile": False}


def is_filled_by_transformers(layer: nn.Module) -> bool:
    return getattr(layer, "_is_hf_initialized", False)


def has_peft_adapters(model: nn.Module) -> bool:
    """Whether transformers has added adapters to the model."""
    return getattr(model, "_hf_peft_config_loaded", hasattr(model, "peft_config"))


def declare_ties(model: Any, ties: dict[str, str]) -> None:
    """Tell transformers which of its model's weights are tied to which."""
    model.all_tied_weights_keys, model._tied_weights_keys = ties, dict(ties)


def use_default_kernels(config: Any) -> None:
    """A config may name a repository of kernels, which transformers would fetch and import."""
    config._attn_implementation = config._experts_implementation = None


def netcdf_attributes(variable: Any) -> dict[str, Any]:
    """Those of a variable in SciPy's reader, which also sets each on the variable itself."""
    if hasattr(variable, "_attributes"):
        return dict(variable._attributes)
    own = ("data", "dimensions", "maskandscale", "_typecode", "_size", "_shape")
    return {name: value for name, value in vars(variable).items() if name not in own}


def netcdf_reader() -> Any:
    """SciPy's reader of NetCDF 3, with the file's attributes in ``global_attributes``."""
    from scipy.io import netcdf_file

    class Reader(netcdf_file):
        # SciPy makes the file's attributes its own, so one named "mode" or "fp" would derail it.
        def _read_gatt_array(self) -> None:
            self.__dict__["global_attributes"] = self._read_att_array()

    if not all(hasattr(netcdf_file, name) for name in ("_read_gatt_array", "_read_att_array")):
        raise RuntimeError("cannot read NetCDF 3 with this SciPy; upgrade torch_polar")
    return Reader


_chosen_backend = _find("tensorly.backend:BackendManager._THREAD_LOCAL_DATA")
_chosen_algebra = _find("tensorly.tenalg:TenalgBackendManager._THREAD_LOCAL_DATA")


@contextmanager
def tensorly_on_torch(algebra: Any) -> Iterator[None]:
    """Switch tensorly to torch and to a tenalg backend, in this thread alone.

    Its own context managers reset every thread when they end, so they are only the fallback.
    """
    if _chosen_backend is None or _chosen_algebra is None:
        with (
            tensorly.backend_context("pytorch", local_threadsafe=True),
            tensorly.tenalg.backend_context(algebra, local_threadsafe=True),
        ):
            yield
        return
    choices = [(vars(local), dict(vars(local))) for local in (_chosen_backend, _chosen_algebra)]
    try:
        tensorly.set_backend("pytorch", local_threadsafe=True)
        tensorly.tenalg.set_backend(algebra, local_threadsafe=True)
        yield
    finally:
        for choice, previous in choices:
            choice.clear()
            choice.update(previous)
