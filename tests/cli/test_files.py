"""reconstruct, compress and info."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torch_polar as tp
from torch_polar.io.arrays import _views

OUTPUTS = ["y.npy", "y.npz", "y.mat", "y.h5", "y.pt", "y.safetensors", "y.tif", "y.nii.gz", "y.csv"]


@pytest.mark.parametrize(
    "fit", ["x.npy", "x.npy --model orthogonal-cp", "x.npy x.npy --model rank-one"]
)
def test_reconstruct_writes_every_format(run, cube, monkeypatch, fit):
    monkeypatch.setattr(_views, "_SLAB_BYTES", 3000)
    run.json(f"fit {fit} --rank 1 --dtype complex64 -o fit.npz")
    expected = tp.io.load_fit("fit.npz").to_tensor()
    for name in OUTPUTS:
        assert run(f"reconstruct fit.npz -o {name}").status == 0
        torch.testing.assert_close(tp.io.read_tensor(name), expected, check_dtype=name != "y.csv")
    assert "--force" in run.error("reconstruct fit.npz -o y.npy")
    assert "not a fit file" in run.error("reconstruct x.npy -o z.npy")


def test_reconstruct_takes_a_batched_fit(run, cube, monkeypatch):
    monkeypatch.setattr(_views, "_SLAB_BYTES", 3000)
    fit = tp.orthogonal_cp(cube, 2, batch_dims=1)
    tp.io.save_fit(fit, "fit.npz")
    run.json("reconstruct fit.npz -o y.npy")
    torch.testing.assert_close(tp.io.read_tensor("y.npy"), fit.to_tensor())


def test_reconstruct_refuses_more_than_the_disk_holds(run):
    report = tp.tucker(torch.ones(2, 2), 1).report
    factors = [torch.ones(10**5, 1)] * 4
    fit = tp.CPFit(weights=torch.ones(1), factors=factors, relative_error=0.0, report=report)
    tp.io.save_fit(fit, "fit.npz")
    assert "free" in run.error("reconstruct fit.npz -o y.npy", status=1)


@pytest.mark.parametrize(
    "line",
    [
        *(f"reconstruct fit.npz -o {name}" for name in [*OUTPUTS, "y.nc"]),
        "fit x.npy --rank 3 -o y.mat",
        "compress net.pt --ratio 2 -o y.safetensors",
    ],
)
def test_a_full_disk_leaves_the_old_file_and_no_other(run, cube, line):
    resource = pytest.importorskip("resource")
    run.json("fit x.npy --rank 3 -o fit.npz")
    torch.save(nn.Linear(32, 32).state_dict(), "net.pt")
    target = Path(line.split()[-1])
    target.write_text("old")
    before, limits = sorted(os.listdir()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        message = run.error(f"{line} --force", status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert target.name in message
    assert (sorted(os.listdir()), target.read_text()) == (before, "old")


def network():
    return nn.Sequential(nn.Conv2d(16, 32, 3), nn.BatchNorm2d(32), nn.Flatten(), nn.Linear(32, 64))


@pytest.mark.parametrize("wrapper", [None, "state_dict", "ema"])
def test_a_compressed_checkpoint_loads_onto_the_model(run, wrapper):
    model = network().eval()
    model[0].weight.data = tp.tucker(model[0].weight.data, 4, modes=(0, 1)).to_tensor()
    state = model.state_dict()
    torch.save({wrapper: state, "moments": [torch.ones(9, 9)]} if wrapper else state, "net.ckpt")
    key = "--key ema" * (wrapper == "ema")
    record = run.json(f"compress net.ckpt {key} --max-error 1e-3 -o small.safetensors")
    small = tp.load_model(network().eval(), "small.safetensors")
    images = torch.randn(2, 16, 3, 3)
    torch.testing.assert_close(small(images), model(images), atol=1e-4, rtol=0)
    assert record["ratio"] > 2
    assert run.json("info small.safetensors")["kind"] == "model"
    assert "32x16x3x3 as tucker" in run("info small.safetensors").out


def test_compress_sees_tied_weights_and_prints_names_plainly(run):
    tied, name = torch.randn(20, 20), "\x1b[31m\n[red]x"
    state = {"a.weight": tied, "b.weight": tied, f"{name}.weight": torch.randn(90, 90).half()}
    torch.save(state, "net.pt")
    out = run("compress net.pt --ratio 2 -o small.safetensors").out
    assert r"\x1b[31m\n[red]x" in out
    assert "skipped" in next(line for line in out.splitlines() if line.startswith("a "))
    stored = tp.io.list_tensors("small.safetensors")
    assert stored[f"{name}.core"].stored_dtype == "float16"
    assert "--ratio" in run.error("compress net.pt -o other.safetensors")
    assert "no tensors under ema" in run.error(
        "compress net.pt --ratio 2 --key ema -o o.safetensors"
    )


def test_info(run, cube):
    assert run.json("info")["kernel"] == tp.kernel_info()
    assert ".safetensors" in run("info").out
    np.savez("x.npz", x=cube.astype(np.float32), unit="mV")
    record = run.json("info x.npz")
    assert record["tensors"] == {"x": {"shape": [12, 10, 8], "dtype": "float32"}}
    assert record["other"] == {"unit": "text"}
    fitted = run.json("fit x.npy --rank 2 -o fit.mat")
    described = run.json("info fit.mat")
    assert described.pop("kind") == "fit"
    assert described == {key: fitted[key] for key in described}
    assert "2x2x2" in run("info fit.mat").out


def test_names_are_never_markup_or_escape_codes(run):
    names = ["[bold]x[/red]", "\x1b]0;title\x07", ":smile:", "\u202egpj", "température"]
    torch.save({name: torch.eye(2) for name in names}, "x.pt")
    shown = ["[bold]x[/red]", r"\x1b]0;title\x07", ":smile:", r"\u202egpj", "température"]
    assert [line.split()[0] for line in run("info x.pt").out.splitlines()] == shown
    assert all(name in run.error("fit x.pt") for name in shown)
    assert all(name in run(f"fit x.pt --rank 1 --key {name}").out for name in shown)


@pytest.mark.parametrize("prefix", ["module.", "_orig_mod.", "module._orig_mod."])
def test_the_checkpoint_of_a_wrapped_model_loads_with_or_without_the_wrapper(run, prefix):
    model, images = network().eval(), torch.randn(2, 16, 3, 3)
    state = {prefix + key: value for key, value in model.state_dict().items()}
    moments = {"state": {0: {"exp_avg": torch.ones(99, 99)}}, "param_groups": [{"lr": 0.1}]}
    torch.save({"net": state, "optimizer": moments, "best": np.float32(1)}, "net.pth.tar")
    record = run.json("compress net.pth.tar --ratio 2 -o small.safetensors")
    assert record["parameters_before"] == sum(tensor.numel() for tensor in state.values())
    small = tp.load_model(model, "small.safetensors")
    wrapped = tp.load_model(nn.DataParallel(model), "small.safetensors")
    assert isinstance(small[0], tp.nn.TuckerConv2d)
    torch.testing.assert_close(wrapped.module(images), small(images))
    assert "no code" in run.error("compress net.pth.tar --speedup 2 -o other.safetensors")
