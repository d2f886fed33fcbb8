import copy
import json
import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

import torch_polar as tp

pytestmark = pytest.mark.filterwarnings("ignore::torch_polar.nn.CompressionWarning")


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


def convnet():
    return nn.Sequential(
        nn.Conv2d(3, 24, 3),
        nn.BatchNorm2d(24),
        nn.ReLU(inplace=True),
        nn.Conv2d(24, 32, 3, groups=2),
        nn.Flatten(),
        nn.Linear(128, 40),
    )


def replaced(report):
    return [name for name, layer in report.layers.items() if layer.skipped is None]


@settings(max_examples=15)
@given(st.floats(1, 15))
def test_the_ratio_is_met_within_a_tenth(ratio):
    model = convnet()
    small, report = tp.compress(model, ratio=ratio)
    assert (report.parameters_before, report.parameters_after) == (size(model), size(small))
    assert ratio <= size(model) / size(small) <= 1.1 * ratio


def test_ranks_go_where_they_are_needed():
    model = nn.Sequential(nn.Linear(60, 60), nn.Linear(60, 60))
    model[0].weight.data = torch.randn(60, 2) @ torch.randn(2, 60)
    _, report = tp.compress(model, ratio=3)
    assert report.layers["0"].rank == (2, 60)
    assert report.layers["1"].rank[0] >= 16


@pytest.mark.parametrize("scale", [0, 1e-20, 1e15])
def test_exact_fits_at_any_scale_still_use_the_budget(scale):
    layer = nn.Linear(100, 100)
    layer.weight.data = scale * torch.randn(100, 1) @ torch.randn(1, 100)
    _, report = tp.compress(layer, ratio=2)
    assert 2 <= report.ratio <= 2.2
    assert report.layers[""].error < 1e-5


def test_a_weight_is_reshaped_where_that_fits_better():
    model = tp.nn.TuckerLinear(64, 64, 4, shape=(8, 8, 8, 8)).to_dense()
    small, report = tp.compress(model, max_error=1e-3)
    assert (small.shape, small.rank) == ((8, 8, 8, 8), (4, 4, 4, 4))
    assert report.layers[""].error < 1e-3


def test_an_unreachable_ratio_names_the_reachable_one():
    model = convnet()
    with pytest.raises(ValueError, match="reachable") as caught:
        tp.compress(model, ratio=1000)
    reachable = float(re.search(r"ratio is ([\d.]+)", str(caught.value))[1])
    assert tp.compress(model, ratio=reachable)[1].ratio >= reachable
    with pytest.raises(ValueError, match="reachable"):
        tp.compress(model, ratio=reachable + 0.02)


@pytest.mark.parametrize("max_error", [0, 0.4, 0.8])
def test_max_error_bounds_each_layer(max_error):
    model = convnet()
    small, report = tp.compress(model, max_error=max_error)
    assert bool(replaced(report)) == (max_error > 0)
    for name in replaced(report):
        dense, new = model.get_submodule(name).weight, small.get_submodule(name).weight
        error = ((dense - new).norm() / dense.norm()).item()
        assert report.layers[name].error == pytest.approx(error, abs=1e-5)
        assert 0.8 * max_error < error <= max_error


def test_ranks_by_name_or_for_all():
    small, report = tp.compress(convnet(), rank={"3": (8, 6), "0": (24, 3)})
    assert small[3].rank == (8, 6, 3, 3)
    assert [x.skipped for x in report.layers.values()] == [
        "would not shrink",
        None,
        "no rank given",
    ]
    small, _ = tp.compress(convnet(), rank=5)
    assert [small[i].rank[:2] for i in (0, 3, 5)] == [(5, 3), (6, 6), (5, 5)]
    assert tp.compress(convnet(), rank=0.25)[1].ratio > 3


def test_include_and_exclude():
    model = nn.ModuleDict({"body": convnet(), "head": nn.Linear(40, 40)})
    for options, names in [
        ({"include": "body"}, ["body.0", "body.3", "body.5"]),
        ({"include": ["*.3", "head"]}, ["body.3", "head"]),
        ({"include": nn.Linear, "exclude": "head"}, ["body.5"]),
    ]:
        assert replaced(tp.compress(model, rank=2, **options)[1]) == names


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
@pytest.mark.parametrize("calibrated", [False, True])
def test_the_original_and_its_flags_are_kept(dtype, calibrated, device, capsys):
    model = convnet().to(device, dtype)
    model[3].eval().weight.requires_grad_(False)
    batches = [torch.randn(16, 3, 6, 6, dtype=dtype)] if calibrated else None
    before, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with torch.inference_mode():
        small, _ = tp.compress(model, ratio=5, calibration=batches)
    assert [layer.training for layer in small] == [layer.training for layer in model]
    assert_close(small[1].state_dict(), model[1].state_dict())
    for name, parameter in small.named_parameters():
        assert (parameter.dtype, parameter.device.type) == (dtype, device.type)
        assert parameter.requires_grad != name.startswith(("3.core", "3.factors"))
        assert not parameter.is_inference()
        parameter.data.zero_()
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)
    assert capsys.readouterr() == ("", "")


class Doubling(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def test_unsafe_layers_are_skipped_with_the_reason():
    model = nn.ModuleDict({name: nn.Linear(30, 30) for name in ("head", "hooked", "pruned", "ok")})
    model["table"] = nn.Embedding(30, 30)
    model["head"].weight = model["table"].weight
    model["hooked"].register_forward_hook(lambda *_: None)
    prune.l1_unstructured(model["pruned"], "weight", 0.5)
    model["again"] = model["ok"]
    model["subclass"] = Doubling(30, 30)
    model["normed"] = parametrizations.weight_norm(nn.Linear(30, 30))
    model["orthogonal"] = tp.orthogonal(nn.Linear(30, 30))
    model["transposed"] = nn.ConvTranspose1d(30, 30, 3)
    model["renormed"] = nn.Embedding(30, 30, max_norm=1)
    model["depthwise"] = nn.Conv2d(30, 30, 3, groups=30)
    model["done"] = tp.nn.TuckerLinear(30, 30, 9)
    small, report = tp.compress(model, rank=2)
    assert {name: layer.skipped for name, layer in report.layers.items()} == {
        "head": None,
        "table": None,
        "hooked": "has hooks",
        "pruned": "parametrized weight",
        "ok": None,
        "subclass": "subclass or custom forward",
        "normed": "parametrized weight",
        "orthogonal": "weight constrained to a manifold",
        "transposed": "no factorised form of ConvTranspose1d",
        "renormed": "uses max_norm",
        "depthwise": "would not shrink",
        "done": "already factorised",
    }
    assert small["head"].core is small["table"].core
    assert small["again"] is small["ok"]
    assert report.parameters_after == size(small)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_a_transformer_whose_fused_path_reads_weights():
    block = nn.TransformerEncoderLayer(16, 2, 64, dropout=0, batch_first=True)
    model, x = nn.TransformerEncoder(block, 2).eval(), torch.randn(8, 5, 16)
    batch = {"src": x, "src_key_padding_mask": (torch.arange(5) > 3).expand(8, 5)}
    small, report = tp.compress(model, rank=4, calibration=[batch])
    assert report.layers["layers.1.linear1"].error_of == "outputs"
    assert report.layers["layers.1.self_attn.out_proj"].error_of == "weight"
    unfused = small(x)
    with torch.no_grad():
        assert_close(small(x), unfused)
        with pytest.warns(UserWarning, match="to_plain grew"):
            assert_close(tp.nn.to_plain(small)(x), unfused)


def test_the_report_prints_and_converts(capsys):
    _, report = tp.compress(convnet(), rank={"5": (4, 128)}, progress=True)
    assert "Fitting layers" in capsys.readouterr().err
    assert re.search(r"\n5 +40×128 +4×128 +5,160 +712 +0\.\d+ \(weight\)\n", str(report))
    layer = json.loads(json.dumps(report.to_dict()))["layers"]["5"]
    assert (layer["rank"], layer["parameters_before"], layer["parameters_after"]) == (
        [4, 128],
        5160,
        712,
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "exactly one"),
        ({"ratio": 2, "max_error": 0.1}, ValueError, "ratio and max_error"),
        ({"ratio": 0.25}, ValueError, "at least 1"),
        ({"ratio": float("nan")}, ValueError, "at least 1"),
        ({"ratio": "4"}, TypeError, "number"),
        ({"max_error": 5}, ValueError, "relative error"),
        ({"rank": {"7": 2}}, ValueError, "the layers are '0', '3', '5'"),
        ({"rank": {"5": 41}}, ValueError, "layer '5': rank 41"),
        ({"ratio": 2, "exclude": "haed"}, ValueError, "matches no module"),
        ({"ratio": 2, "calibration": []}, ValueError, "no batch"),
        ({"ratio": 2, "calibration": [torch.ones(2, 5)]}, ValueError, "calibration batch 0"),
        ({"ratio": 2, "calibration": [torch.full((2, 3, 6, 6), torch.nan)]}, ValueError, "NaN"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        tp.compress(convnet(), **options)


def test_bad_models_are_named():
    model = convnet()
    with pytest.raises(TypeError, match="Module"):
        tp.compress(model.state_dict(), ratio=2)
    with pytest.raises(ValueError, match="run the model once"):
        tp.compress(nn.LazyLinear(4), ratio=2)
    model[3].weight.data[0] = torch.inf
    with pytest.raises(ValueError, match="'3' holds NaN or infinity"):
        tp.compress(model, ratio=2)


@pytest.mark.parametrize(
    ("goal", "groups"), [({"ratio": 6}, 1), ({"speedup": 6}, 1), ({"max_error": 0.05}, 2)]
)
def test_a_kernel_that_blurs_keeps_its_channels_and_loses_its_taps(goal, groups):
    conv, x = nn.Conv2d(96, 96, 3, padding=1, groups=groups), torch.randn(32, 96, 8, 8)
    blur = torch.tensor([1.0, 2, 1])
    conv.weight.data = torch.randn(96, 96 // groups, 1, 1) * blur.outer(blur) / 50
    small, report = tp.compress(nn.Sequential(conv), forms="auto", calibration=x, **goal)
    assert small[0].rank == (96, 96, 1, 1)
    assert report.output_error < 1e-4
    assert report.multiply_adds_after == 8 * 8 * (96 * 9 + 96 * 96 // groups)
