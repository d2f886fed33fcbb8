"""StiefelPolarOptimizer: the order of a step, and the surface of an optimizer and a module."""

import operator
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._compat import disable_compiler, parse_to
from ..geometry import (
    Stiefel,
    StiefelParameter,
    is_dtensor,
    restore,
    restore_swapped,
    users_stack_level,
    warn_of_drift,
)
from . import _state
from ._directions import MOMENTS
from ._groups import Group, check_options, check_parameters, is_stiefel
from ._update import Ledger, is_empty_step, update


class StiefelPolarOptimizer(torch.optim.Optimizer):
    """A replacement for AdamW that keeps constrained weights orthonormal.

    A weight U from `orthogonal` or `StiefelParameter` moves along a direction D, and then to the
    nearest orthonormal matrix: ``U ← polar_factor(U − lr·D)``. Any other parameter takes torch's
    AdamW step. Every option can also be set for one parameter group. docs/optimizer.md says which
    direction to choose, and gives their formulas.

    Args:
        params: A module, or parameters, named parameters or groups as for any torch optimizer.
        lr: The learning rate. With ``direction="gradient"`` it is 1/γ, and may be ``math.inf``.
        betas: Decay rates of the running averages of the gradient and of its square.
        eps: Added to Adam's denominator.
        weight_decay: As in AdamW, but 0 by default, and only for the unconstrained parameters.
        amsgrad: Not supported, so it must be False.
        direction: How D is made from the gradient.

            - ``"adam"``: Adam, entry by entry, on the Riemannian gradient.
            - ``"muon"``: the orthogonalised momentum, scaled so that AdamW's ``lr`` suits it.
            - ``"matrix_adam"``: Adam with one scale for each matrix. Try an ``lr`` near 1.
            - ``"momentum"``: the running average of the Riemannian gradient.
            - ``"gradient"``: the gradient itself, as in the iteration of Li and Zhang.

            The first three move no entry by more than 7 ``lr``. The steps of the last two grow
            with the gradient, as in SGD.
        cyclic: Update the constrained weights in turn, calling ``step``'s closure before each.
        maximize: Raise the objective instead of lowering it.
        foreach: Passed to AdamW, for the unconstrained parameters.
        fused: Likewise.
        capturable: Make the step safe to capture in a CUDA graph, or raise if it cannot be.
        differentiable: Not supported, so it must be False.

    Example:
        >>> import torch, torch_polar as tp
        >>> layer = tp.orthogonal(torch.nn.Linear(3, 8))
        >>> optimizer = tp.StiefelPolarOptimizer(layer.parameters(), lr=0.1)
        >>> layer(torch.randn(5, 3)).sum().backward()
        >>> optimizer.step()
        >>> torch.allclose(layer.weight.T @ layer.weight, torch.eye(3), atol=1e-5)
        True
    """

    _keeps_constraints = True  # so the check that other optimizers get passes this one by

    def __init__(
        self,
        params: nn.Module | Iterable[Any],
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        direction: str = "adam",
        cyclic: bool = False,
        maximize: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
    ) -> None:
        # Not torch's "param_names", which would make it refuse a later group without names.
        self._names: dict[Tensor, str] = {}
        self._owned: list[Tensor] = []
        self._warned = False
        self._ledger = Ledger()
        if isinstance(params, nn.Module):
            self._names = {param: name for name, param in params.named_parameters()}
            params = list(self._names)
        defaults = {
            "lr": lr,
            "direction": direction,
            "cyclic": cyclic,
            "maximize": maximize,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
        }
        # Only where given, since a distributed checkpoint must hold every key of a group.
        given = {"foreach": foreach, "fused": fused, "capturable": capturable or None}
        defaults |= {name: value for name, value in given.items() if value is not None}
        refused = {"amsgrad": amsgrad, "differentiable": differentiable}
        check_options(defaults | refused | {"params": []})
        super().__init__(params, defaults)

    @classmethod
    def from_shapes(
        cls,
        shapes: Iterable[Sequence[int]],
        *,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> "StiefelPolarOptimizer":
        """An optimizer with uniformly random parameters of its own, saved in its ``state_dict``.

        Args:
            shapes: One ``(n, r)`` or ``(*batch, n, r)`` for each of ``factors``.
            dtype: A floating-point or complex dtype.
            device: Where the factors live. A seed gives the same draw on every device.
            seed: Seeds a private generator. None draws from torch's own, as a new layer does.
            **options: The other arguments of the class.

        Example:
            >>> import torch_polar as tp
            >>> optimizer = tp.StiefelPolarOptimizer.from_shapes([(6, 2), (5, 3)], seed=0, lr=0.1)
            >>> [tuple(factor.shape) for factor in optimizer.factors]
            [(6, 2), (5, 3)]
        """
        if not (isinstance(dtype, torch.dtype) and (dtype.is_floating_point or dtype.is_complex)):
            raise TypeError(f"dtype must be a floating-point or complex torch dtype, got {dtype}")
        sizes = [_checked_shape(shape) for shape in shapes]
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        device = torch.get_default_device() if device is None else device
        draws = (torch.randn(s, dtype=dtype, device="cpu", generator=generator) for s in sizes)
        factors: list[Tensor] = [StiefelParameter(draw.to(device)) for draw in draws]
        optimizer = cls(factors, **options)
        optimizer._owned = factors
        optimizer._names = {factor: f"factors.{index}" for index, factor in enumerate(factors)}
        return optimizer

    def add_param_group(self, param_group: Group) -> None:
        """Add a group of parameters, with any options of its own."""
        super().add_param_group(param_group)
        restore()
        try:
            check_parameters(param_group["params"], self._describe)
            check_options(param_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every parameter that has a gradient.

        Args:
            closure: Computes the loss, calls ``backward`` and returns the loss. Needed if cyclic.

        Returns:
            The closure's first result, which is the loss before the step, or None.
        """
        if not self.state and self._only_create_state(closure):
            return None
        together: list[tuple[list[Tensor], Group]] = []
        in_turn: list[tuple[Tensor, Group]] = []
        for group in self.param_groups:
            params = group["params"]
            if group["cyclic"]:
                factors = set(self.factors)
                in_turn += [(p, group) for p in params if p in factors and p.requires_grad]
                params = [p for p in params if p not in factors]
            together.append((params, group))
        if in_turn and closure is None:
            raise ValueError("cyclic=True needs a fresh gradient for each block; use step(closure)")
        evaluate = torch.enable_grad()(closure) if closure else lambda: None

        loss = evaluate()
        update(together, self.state, self._ledger)
        stale = bool(in_turn) and any(p.grad is not None for ps, _ in together for p in ps)
        for param, group in in_turn:
            if stale:
                self.zero_grad()  # or a closure that leaves this to its caller would accumulate
                evaluate()
            update([([param], group)], self.state, self._ledger)
            stale = param.grad is not None
        if self._ledger.skipped or self._ledger.off_manifold:
            self._warn()
        return loss

    @disable_compiler
    def _only_create_state(self, closure: object) -> bool:
        """A first step with zeros for its rates and gradients creates the state, and nothing else.

        That is how ``torch.distributed.checkpoint`` asks for state to load into.
        """
        restore()
        if closure is not None or not is_empty_step(self.param_groups, self._ledger):
            return False
        # The weights may be uninitialised yet, and a step would count in the bias correction.
        for group in self.param_groups:
            for param in group["params"]:
                if param.grad is not None:
                    self.state[param] = _state.fresh(param, MOMENTS[group["direction"]])
        return True

    @disable_compiler
    def _warn(self) -> None:
        skipped, off_manifold = self._ledger.take_pending_warnings()
        if skipped and not self._warned:
            self._warned = True
            warnings.warn(
                f"the gradient of {self._describe(skipped[0])} is not finite, or too large to "
                "square, so it was not updated. Such steps are skipped silently from now on; check "
                "the loss and lr.",
                RuntimeWarning,
                stacklevel=users_stack_level(),
            )
        names = {id(param): name for name, param in self._given_names()}
        warn_of_drift(
            ((names[id(param)], param, far) for param, far in off_manifold),
            "was not orthonormal, so this step projected it and changed the model's output",
            "If an initialiser, a loader or a resize wrote it, call tp.orthogonal on the layer "
            "afterwards. To keep such values, call tp.remove_orthogonal.",
        )

    def _given_names(self) -> Iterator[tuple[str | None, Tensor]]:
        for group in self.param_groups:
            names = group.get("param_names") or map(self._names.get, group["params"])
            yield from zip(names, group["params"], strict=True)

    def named_parameters(self) -> Iterator[tuple[str, Tensor]]:
        """Each parameter with its name, or ``params.<position>`` if it came without one."""
        for position, (name, param) in enumerate(self._given_names()):
            yield name or f"params.{position}", param

    def parameters(self) -> Iterator[Tensor]:
        """Every parameter, in the order of the groups."""
        return (param for group in self.param_groups for param in group["params"])

    @property
    @disable_compiler
    def factors(self) -> list[Tensor]:
        """The constrained parameters, in the order of the groups."""
        restore_swapped(self.parameters())
        return list(filter(is_stiefel, self.parameters()))

    @torch.no_grad()
    def to(self, *args: Any, **kwargs: Any) -> "StiefelPolarOptimizer":
        """Move or cast parameters, gradients and state in place. Takes what ``Module.to`` takes."""
        device, dtype, non_blocking, _ = parse_to(*args, **kwargs)
        params = [p for p in self.parameters() if p.is_floating_point() or p.is_complex()]
        for param in filter(is_dtensor, params):
            raise ValueError(f"{self._describe(param)} is sharded; call to() on its module instead")
        restore()
        if dtype is not None and not dtype.is_complex:
            if not dtype.is_floating_point:
                raise TypeError(f"dtype must be floating point or complex, got {dtype}")
            for param in filter(torch.is_complex, params):
                raise TypeError(
                    f"{dtype} would drop the imaginary part of {self._describe(param)}; "
                    "use torch.complex64 or torch.complex128"
                )
        for param in params:
            old, grad = param.data, param.grad
            param.grad = None
            param.data = old.to(device, dtype, non_blocking)
            param.grad = None if grad is None else grad.to(device, dtype, non_blocking)
            if is_stiefel(param) and torch.finfo(param.dtype).eps < torch.finfo(old.dtype).eps:
                matrices = param.reshape(_state.matrices_of(param))
                param.copy_(Stiefel().projx(matrices).view(param.shape))
            state = self.state.pop(param, None)
            if state and param.is_complex() == old.is_complex():  # real moments fit no complex run
                self.state[param] = _state.fitted(state, param)
        return self

    def state_dict(self) -> dict[str, Any]:
        """torch's state dict with a format ``version``, and the ``factors`` of ``from_shapes``."""
        saved: dict[str, Any] = super().state_dict() | {"version": _state.VERSION}
        saved["state"] = {key: _state.as_saved(state) for key, state in saved["state"].items()}
        if self._owned:
            saved["factors"] = [factor.detach() for factor in self._owned]
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of a state dict. One that does not fit raises, and changes nothing."""
        restore()
        states, factors = {}, []

        # torch would round a bfloat16 parameter's state to bfloat16, so it is kept from torch.
        def take(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            states.update(_state.restored(saved, self.param_groups))
            factors.extend(_state.saved_factors(saved, self._owned))
            groups = [self.defaults | group for group in saved["param_groups"]]
            for group, own in zip(groups, self.param_groups, strict=True):
                for option in ("capturable", "differentiable"):  # how it ran changes no result
                    group.pop(option, None)
                    group |= {option: True} if own.get(option) else {}
            return {"state": {}, "param_groups": groups}

        def put(_: object) -> None:
            self.state.update(states)
            with torch.no_grad():
                for factor, value in zip(self._owned, factors, strict=True):
                    factor.copy_(value)

        # As hooks, so that the user's own run before and after them.
        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(put, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = {"_names": self._names, "_owned": self._owned, "_warned": self._warned}
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # load_state_dict calls this too
        vars(self).setdefault("_ledger", Ledger())

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}("]
        for index, group in enumerate(self.param_groups):
            options = (f"{name}={group[name]!r}" for name in self.defaults if name in group)
            lines.append(f"  group {index}: {', '.join(options)}")
            kinds = Counter(
                f"Stiefel {tuple(p.shape)} {p.dtype} on {p.device}" if is_stiefel(p) else "AdamW"
                for p in group["params"]
            )
            lines += [f"    {count} × {kind}" for kind, count in kinds.items()]
        return "\n".join([*lines, ")"])

    def _describe(self, param: Tensor) -> str:
        name = next(name for name, other in self.named_parameters() if other is param)
        return f"parameter {name!r} of shape {tuple(param.shape)}"


def _checked_shape(shape: Any) -> tuple[int, ...]:
    try:
        size = tuple(map(operator.index, shape))
    except TypeError:
        size = ()
    if len(size) < 2 or min(size) < 1:
        raise ValueError(
            f"each shape must be two or more positive integers, got {shape!r}; "
            "pass a list such as [(6, 2), (5, 3)]"
        )
    return size
