"""Recording a tape, by watching the operators that a model dispatches."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.flop_counter import flop_registry

from ...._compat import TorchDispatchMode, argument_names, is_mutating, tree_leaves
from ....linalg import all_finite
from ._batches import SIDES, Batch, side_of
from ._outputs import results_in, tensors_in
from ._store import Parked
from ._tape import Step, Tape, Value, address_of, exchange, flatten
from ._workspace import Workspace

aten = torch.ops.aten
_ATTENTION = aten.scaled_dot_product_attention.default
_VIEWS = {
    aten.as_strided_.default: aten.as_strided.default,
    aten.squeeze_.default: aten.squeeze.default,
    aten.squeeze_.dim: aten.squeeze.dim,
    aten.t_.default: aten.t.default,
    aten.transpose_.default: aten.transpose.int,
    aten.unsqueeze_.default: aten.unsqueeze.default,
}
# These hand a tensor's numbers to Python without dispatching an operator.
_READS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr"}


class SharedWeightWritten(Exception):
    """The model was about to write to a weight that the user's model holds too."""


def blank_tape(batch: Batch, workspace: Workspace) -> Tape:
    """A tape with a batch in the workspace's store, and no steps."""

    def park(x: Tensor) -> Parked | Tensor:
        x = workspace.fetch(x.detach())
        return workspace.store.park(x) if x.layout == torch.strided else x  # a constant

    parked = batch.map(park)
    masks = {side: batch.mask(side) for side in SIDES}
    padded = {side: x.cpu() for side, x in masks.items() if x is not None and not x.all()}
    return Tape(parked, masks=padded)


def with_steps_of(template: Tape, blank: Tape) -> Tape:
    """The tape of a batch that takes the same steps as that of ``template``."""
    tensors = [x for x in tree_leaves(blank.arguments.arguments) if isinstance(x, Parked)]
    inputs = dict(zip(template.inputs, tensors, strict=True))
    return replace(template, arguments=blank.arguments, inputs=inputs, masks=blank.masks)


def record(
    model: nn.Module,
    batch: Batch,
    layers: Mapping[str, Any],
    workspace: Workspace,
    shared: bool = False,
) -> tuple[Tape, Any]:
    """The tape of a run, in which each of ``layers`` is one step, and what the model returned.

    With ``shared``, the layers' weights are the user's, and a write to one is stopped.
    """
    tape = blank_tape(batch, workspace)
    protected = [layer.weight for layer in layers.values()] if shared else []
    recorder = _Recorder(tape, protected, workspace)
    working = tape.batch.map(torch.clone)  # the model may work in place
    for name, argument in tape.arguments.arguments.items():
        for x, copied in zip(*map(tree_leaves, (argument, working.arguments[name])), strict=True):
            if isinstance(x, Parked):
                varies = not batch.is_full_mask(name)
                tape.inputs[recorder.define(copied, side_of(name), varies)] = x
    # A function mode also keeps torch's transformers off the fused paths that skip their layers.
    with torch.no_grad(), recorder.watching(model, layers), _Reads(recorder), recorder:
        returned = working.run(model)
    if recorder.failure:
        raise not_finite(batch, recorder.failure)
    recorder.finish(model, returned)
    return tape, returned


def not_finite(batch: Batch, layer: str) -> ValueError:
    return ValueError(
        f"{batch.origin} gives NaN or infinity at layer {layer!r}; pass finite inputs"
    )


class _Recorder(TorchDispatchMode):
    def __init__(self, tape: Tape, protected: list[Tensor], workspace: Workspace) -> None:
        super().__init__()
        self.tape, self._workspace = tape, workspace
        self.failure: str | None = None
        self._protected = set(map(address_of, protected))
        self._inside_layer = False
        # By memory and not by object, so that `.data` is followed and nothing is kept alive.
        self._values: weakref.WeakKeyDictionary[Any, dict[Any, Value]] = weakref.WeakKeyDictionary()
        self._varying: weakref.WeakSet[Any] = weakref.WeakSet()

    def define(self, x: Tensor, side: str, varies: bool) -> Value:
        strided = x.layout == torch.strided
        value = Value(x.shape, x.stride() if strided else (), x.dtype, x.device, side)
        if strided:
            self._values.setdefault(x.untyped_storage(), {})[_geometry(x)] = value
            if varies:
                self._varying.add(x.untyped_storage())
        return value

    def find(self, x: Tensor) -> Value | Tensor:
        if x.layout != torch.strided:
            return x
        return self._values.get(x.untyped_storage(), {}).get(_geometry(x), x)

    def varies(self, arguments: Any) -> bool:
        """Whether any of the tensors depends on the batch."""
        tensors = [x for x in flatten(arguments) if isinstance(x, Tensor)]
        return any(
            x.layout != torch.strided or x.untyped_storage() in self._varying for x in tensors
        )

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        target = kwargs.get("out", args[0] if args else None)
        if is_mutating(op) and address_of(target) in self._protected:
            raise SharedWeightWritten
        if op in _VIEWS and not self._inside_layer:
            return self._reshape_in_place(op, args, kwargs)
        moved, options = self._workspace.together(op, args, kwargs)
        result = op(*moved, **options)
        self.tape.multiply_adds += _multiply_adds(op, args, kwargs, result)
        if self._inside_layer:
            return result
        varies, kept = self.varies([args, [*kwargs.values()]]), result
        if not any(isinstance(y, Tensor) for y in flatten([result])):
            self.tape.reads_data |= varies
        find: Callable[[Tensor], Any] = self.find
        if op is aten.lift_fresh.default:  # a literal, which later steps may overwrite
            op, find = aten.clone.default, torch.clone
        elif "scaled_dot_product" in op.__name__:
            op, args, kwargs, kept = (
                _ATTENTION,
                *_as_attention(op, args, kwargs),
                flatten([result])[0],
            )
        elif torch.Tag.dynamic_output_shape in op.tags or "index_put" in op.__name__:
            # Routing stays as it was recorded, since later steps have its sizes built in.
            counts = isinstance(result, tuple) or not result.is_floating_point()

            def find(x: Tensor) -> Any:
                if not counts and x.dtype != torch.bool:
                    return self.find(x)
                self.tape.reads_data |= self.varies([x])
                return x.clone()

        found = {name: exchange(x, find) for name, x in kwargs.items()}
        self._append(op, exchange(args, find), found, kept, varies)
        return result

    def _reshape_in_place(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """A tensor is known by its shape, so afterwards it counts as a view of what it was."""
        x, varies, found = args[0], self.varies(args), exchange(args, self.find)
        shape, contiguous = x.shape, x.is_contiguous()
        result, view = op(*args, **kwargs), _VIEWS[op]
        if (
            view is aten.as_strided.default
            and x.shape == shape
            and contiguous
            and x.is_contiguous()
        ):
            view, found, kwargs = aten.alias.default, found[:1], {}  # as after a global pooling
        self._append(view, found, kwargs, x, varies)
        return result

    @contextlib.contextmanager
    def watching(self, model: nn.Module, layers: Mapping[str, Any]) -> Iterator[None]:
        def watch(name: str, forward: Callable[..., Tensor]) -> Callable[..., Tensor]:
            def call(*args: Any, **kwargs: Any) -> Tensor:
                x = next(iter([*args, *kwargs.values()]))
                self._inside_layer = True
                try:
                    y = forward(*args, **kwargs)
                    if self.failure is None and y.numel() and not all_finite(y):
                        self.failure = name
                finally:
                    self._inside_layer = False
                if x.numel():
                    self.tape.calls.setdefault(name, []).append(len(self.tape.steps))
                self._append(name, (self.find(x),), {}, y, self.varies([x]))
                return y

            return call

        modules = {name: model.get_submodule(name) for name in layers}
        for name, module in modules.items():
            module.forward = watch(name, module.forward)
            module._parameters = _Watched(module._parameters, functools.partial(self._fetch, name))
        try:
            yield
        finally:
            for module in modules.values():
                del module.forward
                module._parameters = dict(module._parameters.items())

    def _fetch(self, layer: str) -> None:
        if not self._inside_layer:
            self.tape.fetched.add(layer)

    def finish(self, model: nn.Module, returned: Any) -> None:
        tape = self.tape
        results = [(self.find(y), kind) for y, kind in results_in(model, returned)]
        tape.results = {x: kind for x, kind in results if isinstance(x, Value) and kind != "labels"}
        tape.outputs = [x for x in map(self.find, tensors_in(returned)) if isinstance(x, Value)]
        tape.last_use |= dict.fromkeys(tape.results, len(tape.steps))

    def _append(
        self, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any, varies: bool
    ) -> None:
        step = Step(op, args, kwargs, ())
        values = [x for x in step.operands if isinstance(x, Value)]
        side = "target" if any(value.side == "target" for value in values) else "source"
        # A tensor that is made like another takes only its shape.
        varies &= not (step.name.startswith("new_") or step.name.endswith("_like"))
        outputs = (
            self.define(y, side, varies) if isinstance(y, Tensor) else None
            for y in flatten([result])
        )
        self.tape.last_use |= dict.fromkeys(values, len(self.tape.steps))
        self.tape.steps.append(step._replace(outputs=tuple(outputs)))


class _Reads(TorchFunctionMode):
    """Notes when Python code takes the numbers out of a tensor that depends on the batch."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", None) in _READS:
            self._recorder.tape.reads_data |= self._recorder.varies(args)
        return func(*args, **kwargs or {})


class _Watched(dict[str, Any]):
    """A layer's parameters, which tell when the weight is asked for by name."""

    def __init__(self, parameters: Mapping[str, Any], tell: Callable[[], None]) -> None:
        super().__init__(parameters)
        self._tell = tell

    def __getitem__(self, name: str) -> Any:
        if name == "weight":
            self._tell()
        return super().__getitem__(name)


def _geometry(x: Tensor) -> tuple[Any, ...]:
    return x.storage_offset(), x.shape, x.stride(), x.dtype, x.is_conj(), x.is_neg()


def _as_attention(op: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The arguments of a fused attention kernel, as those of the function that chose it.

    The choice was made for one device and for no gradient, so a replay has to make it again.
    """
    given = dict(zip(argument_names(op), args, strict=False)) | kwargs
    queries, keys, values = args[:3]
    options = {
        "attn_mask": given.get("attn_mask", given.get("attn_bias")),
        "is_causal": given.get("is_causal", False),
        "scale": given.get("scale"),
        "enable_gqa": queries.dim() > 2 and queries.shape[-3] != keys.shape[-3],
    }
    return (queries, keys, values), options


def _multiply_adds(op: Any, args: Any, kwargs: dict[str, Any], result: Any) -> int:
    """Those of matrix products, convolutions and attention."""
    # torch's counter has no formula for the CPU's attention, and older ones reject grouped queries.
    if "scaled_dot_product" in op.__name__:
        queries, keys, values = args[:3]
        return queries.shape[:-1].numel() * keys.shape[-2] * (keys.shape[-1] + values.shape[-1])
    if op.overloadpacket in flop_registry:
        return flop_registry[op.overloadpacket](*args, **kwargs, out_val=result) // 2
    return 0
