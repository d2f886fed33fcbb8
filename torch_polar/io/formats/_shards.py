"""A checkpoint in several files, by its index: ``{"weight_map": {key: file name}}``."""

import json
from pathlib import Path

from ..arrays import Entry, Listing, Refusal, name_of, require_memory
from ._registry import format_of
from ._scan import scan as scan_file


def scan(path: Path) -> Listing:
    require_memory(8 * path.stat().st_size, "name the index of a sharded checkpoint")
    files = json.loads(path.read_bytes()).get("weight_map")
    if not isinstance(files, dict):
        raise Refusal("it has no weight_map; the only JSON that is read is a checkpoint's index")
    shards = {name: _shard(path, name) for name in dict.fromkeys(files.values())}
    for key, name in files.items():
        if key not in shards[name]:
            raise Refusal(f"its shard {name} lacks {key}; copy or save the checkpoint again")
    return [((f".{key}",), shards[name][key]) for key, name in files.items()]


def _shard(index: Path, name: str) -> dict[str, Entry]:
    shard = index.parent / name
    if shard.name != name or format_of(shard) not in (".pt", ".safetensors"):
        raise Refusal(f"it names {name}, and a shard must be a checkpoint in the same folder")
    if not shard.is_file():
        raise Refusal(f"its shard {name} is missing; copy the whole folder")
    try:
        return {name_of(route): entry for route, entry in scan_file(shard)}
    except ValueError as error:
        raise Refusal(f"a shard cannot be read: {error}") from None
