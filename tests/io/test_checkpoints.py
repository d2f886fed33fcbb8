"""Checkpoints as trainers write them."""

import argparse
import collections
import dataclasses
import functools
import json
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from lightning.fabric.utilities.data import AttributeDict
from torch import nn
from torch.testing import assert_close

from torch_polar.io import list_tensors, read_tensor
from torch_polar.io.files import read_state_dict


class Call:
    def __init__(self, function, *args):
        self.call = function, args

    def __reduce__(self):
        return self.call


def test_settings_beside_the_tensors_are_passed_over(tmp_path):
    settings = {
        "accuracy": np.float64(0.5),
        "generator": np.random.RandomState(0).get_state(),
        "args": argparse.Namespace(folder=Path("runs"), tags={"a"}, optimizer=torch.optim.SGD),
        "hyper_parameters": AttributeDict(rate=0.1, act=nn.functional.relu, scale=torch.ones(1)),
        "history": collections.defaultdict(list, loss=collections.deque([1.0, 2.0])),
        "factory": functools.partial(torch.optim.Adam, lr=0.1),
        "others": [dataclasses.MISSING, signal.SIGINT, range(3), slice(2)],
    }
    allowed = torch.serialization.get_safe_globals()
    for name, zipped in (("x.pth.tar", True), ("x.bin", False)):
        torch.save(
            settings | {"x": torch.eye(3)}, tmp_path / name, _use_new_zipfile_serialization=zipped
        )
        assert_close(read_tensor(tmp_path / name), torch.eye(3))
        assert list(list_tensors(tmp_path / name)) == ["hyper_parameters.scale", "x"]
    assert set(torch.serialization.get_safe_globals()) == set(allowed)


def test_nothing_beside_the_tensors_runs(tmp_path):
    path, mark = tmp_path / "x.pt", str(tmp_path / "ran")
    torch.save({"x": torch.eye(3), "other": Call(subprocess.Popen, ["touch", mark])}, path)
    assert_close(read_tensor(path), torch.eye(3))
    for call in (Call(exec, f"open({mark!r}, 'w')"), Call(subprocess.call, ["touch", mark])):
        torch.save({"x": torch.eye(3), "other": call}, path)
        with pytest.raises(ValueError, match="could run code"):
            read_tensor(path)
    assert list(tmp_path.iterdir()) == [path]


def test_the_weights_are_told_from_the_optimizer(tmp_path):
    path, model = tmp_path / "x.pt", nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 2))
    optimizer, state = torch.optim.Adam(model.parameters()), model.state_dict()
    model(torch.ones(3)).sum().backward()
    optimizer.step()
    rest = {"optimizer": optimizer.state_dict(), "epoch": 3}
    parts = {str(i): layer.state_dict() for i, layer in enumerate(model)}
    for content, key in (
        ({"net": state, "generator": torch.get_rng_state()}, "net"),
        ({"model": {"weights": state}}, "model.weights"),
        ({"state_dict": state, "ema": state.copy()}, "state_dict"),
        (state, ""),
        (parts, ""),
    ):
        torch.save({**content, **rest}, path)
        found, tensors = read_state_dict(path)
        assert found == key
        assert_close(tensors, dict(state))
    torch.save({"net": state, "ema": state.copy()}, path)
    assert len(read_state_dict(path)[1]) == 2 * len(state)
    assert_close(read_state_dict(path, "ema")[1], dict(state))


def test_a_shard_index(tmp_path):
    state, index = (
        {"a.weight": torch.randn(3, 4), "b.weight": torch.eye(2)},
        tmp_path / "x.index.json",
    )
    torch.save({"a.weight": state["a.weight"]}, tmp_path / "1.bin")
    safetensors.torch.save_file({"b.weight": state["b.weight"]}, tmp_path / "2.safetensors")
    files = {"a.weight": "1.bin", "b.weight": "2.safetensors"}
    index.write_text(json.dumps({"weight_map": files}))
    assert_close(read_state_dict(index)[1], state)
    for content, message in (
        ({"weight_map": files | {"c": "3.bin"}}, "3.bin is missing"),
        ({"weight_map": files | {"c": "1.bin"}}, "1.bin lacks c"),
        ({"weight_map": {"c": f"../{tmp_path.name}/1.bin"}}, "same folder"),
        ({"weight_map": {"c": index.name}}, "must be a checkpoint"),
        ({"model_type": "bert"}, "no weight_map"),
    ):
        index.write_text(json.dumps(content))
        with pytest.raises(ValueError, match=message):
            list_tensors(index)
