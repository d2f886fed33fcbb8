"""Running calibration batches through a model, and recording what its layers see."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import BaseTorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ..layers import copy_with
from ._signals import Record, Sensitivity

# Activations held at once. A model with more is run again for the layers that did not fit.
RECORD_BYTES = 2**30


class _SeenEnough(BaseException):
    """Ends a forward pass early, even in a model that catches exceptions."""


class Calibration:
    """A private copy of a model, in eval mode, and the batches to run through it."""

    def __init__(self, model: nn.Module, batches: Any) -> None:
        if isinstance(batches, Tensor | Mapping):
            batches = [batches]
        if not isinstance(batches, Iterable):
            raise TypeError(f"calibration must be input batches, got {type(batches).__name__}")
        with torch.random.fork_rng(devices=[]):  # a DataLoader draws a seed
            self._batches = [_arguments(model, batch) for batch in batches]
        if not self._batches:
            raise ValueError("calibration holds no batch; pass a few inputs of the model, or None")
        self._model = copy_with(model, {}).eval().requires_grad_(False)
        self._sensitivities: dict[str, Sensitivity] = {}
        self._kept: dict[str, Record] | None = None

    def records(self, names: Sequence[str]) -> Iterator[tuple[str, Record | None]]:
        """Each layer's record, in order of first call, then None for those never called."""
        pending = list(names)
        while pending:
            window, complete = (self._kept, True) if self._kept else self._record(pending)
            if complete and len(pending) == len(names):
                self._kept = window
            yield from ((name, record) for name, record in window.items() if name in pending)
            pending = [name for name in pending if name not in window]
            if complete:
                break
        yield from ((name, None) for name in pending)

    def inputs(self, name: str, record: Record, replaced: Mapping[str, nn.Module]) -> list[Tensor]:
        """What a layer receives once the ``replaced`` layers stand in for their dense ones."""
        if not replaced:
            return record.inputs
        inputs: list[Tensor] = []
        batches: list[int] = []

        def see(_: str, batch: int, x: Tensor) -> None:
            inputs.append(_snapshot(x, self._model.get_submodule(name)))
            batches.append(batch)
            if batches.count(batch) >= record.batches.count(batch):
                raise _SeenEnough

        self._run({name: see}, replaced)
        # Where routing depends on the data, the calls no longer pair up with the recorded ones.
        paired = batches == record.batches and all(
            new.shape == old.shape for new, old in zip(inputs, record.inputs, strict=True)
        )
        return inputs if paired else record.inputs

    def weigh(self, names: Sequence[str]) -> None:
        """Give the records to come a sensitivity, from a backward pass of noise."""
        moments: dict[str, Sensitivity] = {}
        generator = torch.Generator().manual_seed(0)
        handle = torch.zeros((), requires_grad=True)

        def see(name: str, _: int, x: Tensor) -> Tensor:
            layer = self._model.get_submodule(name)
            y = type(layer).forward(layer, x) + handle
            if y.requires_grad:
                y.register_hook(moments.setdefault(name, Sensitivity(layer)).add)
            return y

        def probe(output: Any) -> None:
            ends = [y for y in tree_leaves(output) if isinstance(y, Tensor) and y.requires_grad]
            noise = [
                torch.randn(y.shape, generator=generator, dtype=y.dtype, device="cpu").to(y.device)
                for y in ends
            ]
            torch.autograd.grad(ends, handle, noise)

        # Some models run forward only. Their layers then count alike.
        with contextlib.suppress(RuntimeError, ValueError):
            self._run(dict.fromkeys(names, see), {}, probe)
            self._sensitivities = {name: found for name, found in moments.items() if found.usable}

    def _record(self, names: Sequence[str]) -> tuple[dict[str, Record], bool]:
        """The records of as many of the earliest layers as fit, and whether that is all."""
        window: dict[str, Record] = {}
        dropped: set[str] = set()

        def see(name: str, batch: int, x: Tensor) -> Tensor | None:
            if name in dropped or (dropped and name not in window):
                dropped.add(name)
                return None
            layer = self._model.get_submodule(name)
            y = type(layer).forward(layer, x)
            if not y.isfinite().all():
                raise ValueError(
                    f"calibration batch {batch} gives NaN or infinity at layer {name!r}; "
                    "pass finite inputs"
                )
            record = window.setdefault(name, Record(self._sensitivities.get(name)))
            record.inputs.append(_snapshot(x, layer))
            record.outputs.append(y.clone())
            record.batches.append(batch)
            while len(window) > 1 and sum(r.nbytes for r in window.values()) > RECORD_BYTES:
                dropped.add(window.popitem()[0])
            return y

        self._run(dict.fromkeys(names, see), {})
        return window, not dropped

    def _run(
        self,
        watchers: Mapping[str, Callable[[str, int, Tensor], Tensor | None]],
        replaced: Mapping[str, nn.Module],
        backward: Callable[[Any], None] | None = None,
    ) -> None:
        """Run every batch. A watcher sees its layer's input, and may supply the output."""

        def watch(name: str, layer: nn.Module, batch: int) -> Callable[[Tensor], Tensor]:
            def forward(input: Tensor) -> Tensor:
                output = watchers[name](name, batch, input) if input.numel() else None
                return type(layer).forward(layer, input) if output is None else output

            return forward

        device = next(self._model.parameters(), torch.empty(0)).device
        layers = {name: self._model.get_submodule(name) for name in (*watchers, *replaced)}
        for batch, arguments in enumerate(self._batches):
            for name, layer in layers.items():
                new = replaced.get(name)
                layer.forward = watch(name, layer, batch) if new is None else new.forward
            args, kwargs = tree_map_only(Tensor, lambda x: x.to(device, copy=True), arguments)
            with (
                torch.set_grad_enabled(backward is not None),
                torch.random.fork_rng([device] if device.type == "cuda" else []),
                BaseTorchFunctionMode(),  # keeps transformers off fused paths that skip layers
                contextlib.suppress(_SeenEnough),
            ):
                try:
                    output = self._model(*args, **kwargs)
                except (RuntimeError, TypeError, IndexError) as error:
                    raise ValueError(
                        f"the model fails on calibration batch {batch} ({error}); each batch must "
                        "be an input, a tuple of arguments or a dict of keyword arguments"
                    ) from error
                finally:
                    for layer in layers.values():
                        del layer.forward
                if backward is not None:
                    backward(output)


def _snapshot(x: Tensor, layer: Any) -> Tensor:
    """A copy, as later layers may work in place, in the layer's dtype even under autocast."""
    return x.to(layer.weight.dtype if x.is_floating_point() else x.dtype, copy=True)


def _arguments(model: nn.Module, batch: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A batch as arguments, less the trailing items (labels) that ``forward`` has no place for."""
    if isinstance(batch, Mapping):
        return (), dict(batch)
    if not isinstance(batch, tuple | list):
        return (batch,), {}
    kinds = [parameter.kind for parameter in inspect.signature(model.forward).parameters.values()]
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        return tuple(batch), {}
    return tuple(batch[: sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds)]), {}
