"""Recording a tape, by watching the operators that a model dispatches."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import BaseTorchFunctionMode
from torch.utils.flop_counter import flop_registry

from ...._compat import TorchDispatchMode, is_mutating, tree_leaves
from ....linalg import all_finite
from ._batches import Batch, side_of
from ._tape import Step, Tape, Value, exchange, flatten


class SharedWeightWritten(Exception):
    """The model was about to write to a weight that the user's model holds too."""


def record(
    model: nn.Module, batch: Batch, layers: Mapping[str, Any], shared: bool = False
) -> tuple[Tape, list[Tensor]]:
    """The tape of a run, in which each of ``layers`` is one step, and the results of the run.

    With ``shared``, the layers' weights are the user's, and a write to one is stopped.
    """
    device = next(model.parameters(), torch.empty(0)).device
    batch = batch.map(lambda x: x.detach().to(device))
    protected = [layer.weight for layer in layers.values()] if shared else []
    recorder = _Recorder(Tape(batch), protected)
    working = batch.map(torch.clone)  # the model may work in place
    for name, argument in batch.arguments.items():
        for x, copied in zip(*map(tree_leaves, (argument, working.arguments[name])), strict=True):
            if isinstance(x, Tensor):
                recorder.tape.inputs[recorder.define(copied, side_of(name))] = x
    # A function mode keeps torch's transformers off the fused paths that skip their layers.
    with torch.no_grad(), recorder.watching(model, layers), BaseTorchFunctionMode(), recorder:
        output = working.run(model)
    if recorder.failure:
        raise ValueError(
            f"{batch.origin} gives NaN or infinity at layer {recorder.failure!r}; "
            "pass finite inputs"
        )
    return recorder.tape, recorder.finish(output)


class _Recorder(TorchDispatchMode):
    def __init__(self, tape: Tape, protected: list[Tensor]) -> None:
        super().__init__()
        self.tape = tape
        self.failure: str | None = None
        self._protected = set(map(address_of, protected))
        self._inside_layer = False
        # By memory and not by object, so that `.data` is followed and nothing is kept alive.
        self._values: weakref.WeakKeyDictionary[Any, dict[Any, Value]] = weakref.WeakKeyDictionary()

    def define(self, x: Tensor, side: str) -> Value:
        strided = x.layout == torch.strided
        value = Value(x.shape, x.stride() if strided else (), x.dtype, side)
        if strided:
            self._values.setdefault(x.untyped_storage(), {})[_geometry(x)] = value
        return value

    def find(self, x: Tensor) -> Value | Tensor:
        if x.layout != torch.strided:
            return x
        return self._values.get(x.untyped_storage(), {}).get(_geometry(x), x)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        target = kwargs.get("out", args[0] if args else None)
        if is_mutating(op) and address_of(target) in self._protected:
            raise SharedWeightWritten
        result = op(*args, **kwargs)
        self.tape.multiply_adds += _multiply_adds(op, args, kwargs, result)
        if self._inside_layer:
            return result
        find: Callable[[Tensor], Any] = self.find
        if op is torch.ops.aten.lift_fresh.default:  # a literal, which later steps may overwrite
            op, find = torch.ops.aten.clone.default, torch.clone
        elif torch.Tag.dynamic_output_shape in op.tags or "index_put" in op.__name__:
            # Routing stays as it was recorded, since later steps have its sizes built in.
            counts = isinstance(result, tuple) or not result.is_floating_point()

            def find(x: Tensor) -> Any:
                return x.clone() if counts or x.dtype == torch.bool else self.find(x)

        found = {name: exchange(x, find) for name, x in kwargs.items()}
        self._append(op, exchange(args, find), found, result)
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
                self._append(name, (self.find(x),), {}, y)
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

    def finish(self, output: Any) -> list[Tensor]:
        tape, leaves = self.tape, _tensors_in(output)
        logits: Any = output.get("logits") if isinstance(output, Mapping) else None
        tape.has_logits = isinstance(logits, Tensor) and logits.dim() > 1 and logits.shape[-1] > 1
        floats = [y for y in leaves if y.is_floating_point() or y.is_complex()]
        # A loss beside other outputs says nothing more.
        results = [logits] if tape.has_logits else [y for y in floats if y.dim()] or floats
        pairs = [(value, y) for y in results if isinstance(value := self.find(y), Value)]
        tape.results = [value for value, _ in pairs]
        tape.outputs = [value for y in leaves if isinstance(value := self.find(y), Value)]
        tape.last_use |= dict.fromkeys(tape.results, len(tape.steps))
        return [y for _, y in pairs]

    def _append(self, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> None:
        step = Step(op, args, kwargs, ())
        values = [x for x in step.operands if isinstance(x, Value)]
        side = "target" if any(value.side == "target" for value in values) else "source"
        outputs = (
            self.define(y, side) if isinstance(y, Tensor) else None for y in flatten([result])
        )
        self.tape.last_use |= dict.fromkeys(values, len(self.tape.steps))
        self.tape.steps.append(step._replace(outputs=tuple(outputs)))


class _Watched(dict[str, Any]):
    """A layer's parameters, which tell when the weight is asked for by name."""

    def __init__(self, parameters: Mapping[str, Any], tell: Callable[[], None]) -> None:
        super().__init__(parameters)
        self._tell = tell

    def __getitem__(self, name: str) -> Any:
        if name == "weight":
            self._tell()
        return super().__getitem__(name)


def address_of(x: Any) -> int | None:
    """Where the memory of a tensor starts, which is the same for all its views."""
    strided = isinstance(x, Tensor) and x.layout == torch.strided
    return x.untyped_storage().data_ptr() if strided else None


def _geometry(x: Tensor) -> tuple[Any, ...]:
    return x.storage_offset(), x.shape, x.stride(), x.dtype, x.is_conj(), x.is_neg()


def _tensors_in(output: Any) -> list[Tensor]:
    """The tensors in containers, dataclasses and other plain objects, such as distributions."""
    if isinstance(output, Tensor):
        return [output]
    if isinstance(output, Mapping):
        output = [value for key, value in output.items() if key != "past_key_values"]
    if isinstance(output, list | tuple):
        return [y for item in output for y in _tensors_in(item)]
    fields = getattr(output, "__dict__", {}).values()
    return _tensors_in([x for x in fields if isinstance(x, Tensor | Mapping | list | tuple)])


def _multiply_adds(op: Any, args: Any, kwargs: dict[str, Any], result: Any) -> int:
    """Those of matrix products, convolutions and attention, as torch's own counter has them."""
    if op.overloadpacket in flop_registry:
        return flop_registry[op.overloadpacket](*args, **kwargs, out_val=result) // 2
    if "scaled_dot_product" in op.__name__:  # it has no formula for the CPU's kernel
        queries, keys, values = args[:3]
        return queries.shape[:-1].numel() * keys.shape[-2] * (keys.shape[-1] + values.shape[-1])
    return 0
