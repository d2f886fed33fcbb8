"""One update of some parameters: sorts them by kind, and hands each kind to its step."""

import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..geometry._shards import is_dtensor
from ._adamw import step_adamw
from ._buckets import Bucket, Outcome, sort, step_whole
from ._groups import Group, check_options, is_stiefel
from ._sharded import step_sharded
from ._state import State
from ._team import Team


@dataclasses.dataclass
class Ledger:
    """What the optimizer knows of its Stiefel parameters, by their ``id``. It is never saved.

    Attributes:
        versions: torch's count of in-place edits, after the last step.
        skipped: Those whose gradient was not finite, since the news was last taken.
        astray: Likewise those that were found off the manifold, with the distance.
        reported: Those that were ever in ``astray``.
        groups: The process group that spans each mesh.
    """

    versions: dict[int, int] = dataclasses.field(default_factory=dict)
    skipped: list[Tensor] = dataclasses.field(default_factory=list)
    astray: list[tuple[Tensor, float]] = dataclasses.field(default_factory=list)
    reported: set[int] = dataclasses.field(default_factory=set)
    groups: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def record(self, bucket: Bucket, outcome: Outcome) -> None:
        skipped, distances = outcome
        self.skipped += [bucket.params[index] for index in skipped]
        for index, param in enumerate(bucket.params):
            if index not in skipped:
                self.versions[id(param)] = param._version
            if index in distances and id(param) not in self.reported:
                self.reported.add(id(param))
                self.astray.append((param, distances[index]))

    def take_news(self) -> tuple[list[Tensor], list[tuple[Tensor, float]]]:
        news = self.skipped, self.astray
        self.skipped, self.astray = [], []
        return news


@torch._disable_dynamo
@torch.no_grad()
def update(
    work: Sequence[tuple[list[Any], Group]], states: dict[Tensor, State], ledger: Ledger
) -> None:
    """Step each listed parameter that has a gradient, with the options of its group."""
    sharded = [p for params, _ in work for p in params if is_dtensor(p) and is_stiefel(p)]
    team = Team([param.device_mesh for param in sharded], ledger.groups)
    signature = [0.0, 0.0]
    with team.together(signature):
        for _, group in work:
            check_options(group)
        sorted_work = [sort(params, group, states, ledger.versions) for params, group in work]
        buckets = [bucket for found, _ in sorted_work for bucket in found]
        shared = [bucket for bucket in buckets if is_dtensor(bucket.params[0])]
        if sharded:
            present = [param.grad is None for param in sharded]
            kinds = [(len(b.params), b.params[0].shape, b.moments, b.rule.step) for b in shared]
            digest = zlib.crc32(repr((present, kinds)).encode())
            signature[:] = digest, -digest  # so the team learns the largest and the smallest
    if signature[0] != -signature[1]:
        raise RuntimeError(
            "the processes disagree on which sharded Stiefel parameters have a gradient, or on "
            "their shapes, direction or step count; nothing was updated. Run the same model and "
            "the same optimizer calls on every process."
        )

    for bucket, outcome in zip(shared, step_sharded(shared, states, team), strict=True):
        ledger.record(bucket, outcome)
    with team.together():
        for bucket in buckets:
            if not is_dtensor(bucket.params[0]):
                ledger.record(bucket, step_whole(bucket, states))
        for (_, group), (_, ordinary) in zip(work, sorted_work, strict=True):
            step_adamw(ordinary, group, states)
