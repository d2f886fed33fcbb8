"""The processes that share a fit. A team of one communicates nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor


def _reals(x: Tensor) -> Tensor:
    return torch.view_as_real(x) if x.is_complex() else x


class Team:
    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.size, self.rank, self.device = 1, 0, "cpu"
        if group is not None:
            if not dist.is_initialized() or not isinstance(group, dist.ProcessGroup):
                raise TypeError(
                    f"group must be a process group, got {group!r}; call "
                    "torch.distributed.init_process_group and pass torch.distributed.group.WORLD"
                )
            self.size, self.rank = dist.get_world_size(group), dist.get_rank(group)
            # The default backend is a mix, such as "cpu:gloo,cuda:nccl", or only the latter half.
            self.device = "cpu" if "cpu:" in dist.get_backend_config(group) else "cuda"

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.resolve_conj().to(self.device, copy=True).contiguous()
        dist.all_reduce(_reals(total), group=self.group)
        return total.to(tensor.device)

    def first(self, tensor: Tensor) -> Tensor:
        """The first process's value. Unlike processors round differently, yet all must agree."""
        return self.sum(torch.zeros_like(tensor) if self.rank else tensor)

    def agree(self, values: np.ndarray) -> np.ndarray:
        return values if self.size == 1 else self.first(torch.from_numpy(values)).numpy()

    def gather(self, value: Any) -> list[Any]:
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def deal(self, keys: Tensor, *columns: Tensor) -> list[Tensor]:
        """Trade the rows of a table, so that all with one key come to one process."""
        if self.size == 1:
            return list(columns)
        owners, order = (keys >> 20).remainder(self.size).sort(stable=True)
        sent = owners.bincount(minlength=self.size).tolist()
        received = [counts[self.rank] for counts in self.gather(sent)]
        dealt = []
        for column in columns:
            ours = column[order].to(self.device)
            theirs = ours.new_empty(sum(received))
            dist.all_to_all_single(_reals(theirs), _reals(ours), received, sent, self.group)
            dealt.append(theirs.to(column.device))
        return dealt

    def require_equal(self, what: str, value: Any) -> None:
        values = self.gather(value)
        for rank, other in enumerate(values):
            if other != values[0]:
                raise ValueError(
                    f"every process must pass the same {what}, but process 0 has {values[0]} "
                    f"and process {rank} has {other}"
                )

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error inside, on any process, is raised on all. The body must not communicate."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, message in enumerate(self.gather(None)):
            if message is not None:
                raise ValueError(f"process {rank} failed with {message}")
