"""Layers of other classes are known by what they compute."""

import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torch_polar as tp
from torch_polar.nn.files import compress_checkpoint
from torch_polar.nn.layers import factorized_type, obstacles, pad, standard_layer, variant_of


class Transposed(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.nf = outputs
        self.weight = nn.Parameter(torch.randn(inputs, outputs))
        self.bias = nn.Parameter(torch.randn(outputs))

    def forward(self, x):
        return x @ self.weight + self.bias


class Scaled(nn.Embedding):
    def __init__(self, *sizes, **options):
        super().__init__(*sizes, **options)
        self.register_buffer("scale", torch.tensor(2.5), persistent=False)

    def forward(self, ids):
        return super().forward(ids) * self.scale


class Margins(nn.Conv2d):
    def __init__(self, *sizes, margins, **options):
        super().__init__(*sizes, **options)
        self.zeros = nn.ZeroPad2d(margins)

    def forward(self, x):
        return super().forward(self.zeros(x))


class Same(nn.Conv2d):
    def missing(self, size, axis):
        window = (self.kernel_size[axis] - 1) * self.dilation[axis] + 1
        return max((math.ceil(size / self.stride[axis]) - 1) * self.stride[axis] + window - size, 0)

    def forward(self, x):
        rows, columns = (self.missing(x.shape[axis], axis) for axis in (-2, -1))
        margins = [columns // 2, columns - columns // 2, rows // 2, rows - rows // 2]
        return super().forward(functional.pad(x, margins))


class Causal(nn.Conv1d):
    def forward(self, x):
        return super().forward(functional.pad(x, (self.kernel_size[0] - 1, 0)))


CASES = {
    "transposed": (lambda: Transposed(12, 20), (3, 12)),
    "square": (lambda: Transposed(12, 12), (3, 12)),
    "scaled": (lambda: Scaled(30, 12, padding_idx=1), None),
    "margins": (lambda: Margins(8, 12, 3, margins=(0, 1, 2, 0), stride=2), (2, 8, 7, 6)),
    "same": (lambda: Same(8, 12, 3, stride=2, groups=2), (2, 8, 7, 6)),
    "causal": (lambda: Causal(8, 12, 3), (2, 8, 7)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_factorised_layer_is_a_drop_in(case, tmp_path):
    make, shape = CASES[case]
    module, x = make(), torch.arange(30) if shape is None else torch.randn(shape)
    generator, standard = torch.get_rng_state(), standard_layer(module)
    assert torch.equal(torch.get_rng_state(), generator)
    assert standard.weight.data_ptr() == module.weight.data_ptr()
    assert variant_of(standard_layer(module)).transposed == isinstance(module, Transposed)
    assert obstacles(module) == {"": None}
    assert_close(standard(x), module(x))

    layer = factorized_type(standard).from_dense(module, 2)
    module.weight.data = layer.weight.detach()
    tp.save_model(layer, tmp_path / "layer.safetensors")
    plain = tp.nn.to_plain(layer)
    assert b"torch_polar" not in pickle.dumps(plain)
    for same in (
        layer,
        layer.to_dense(),
        pickle.loads(pickle.dumps(layer)),
        pickle.loads(pickle.dumps(plain)),
        tp.load_model(make(), tmp_path / "layer.safetensors"),
    ):
        assert_close(same(x), module(x))
        assert getattr(same, "nf", None) == getattr(module, "nf", None)
    assert_close(layer.to_dense().weight, module.weight)


@settings(max_examples=20)
@given(st.data())
def test_same_padding_holds_at_any_size(data):
    def pair(low, high):
        return data.draw(st.tuples(st.integers(low, high), st.integers(low, high)))

    conv = Same(2, 3, pair(1, 5), stride=pair(1, 6), dilation=pair(1, 2))
    standard, x = standard_layer(conv), torch.randn(1, 2, *pair(1, 30))
    window = {"stride": conv.stride, "dilation": conv.dilation}
    assert_close(functional.conv2d(pad(standard, x), conv.weight, conv.bias, **window), conv(x))


def subclass(base, forward, **others):
    return type("Custom", (base,), {"forward": forward, **others})


def linear(self, x):
    return functional.linear(x, self.weight, self.bias)


def convolve(self, x):
    return self._conv_forward(x, self.weight, self.bias)


@pytest.mark.parametrize(
    "layer",
    [
        subclass(nn.Linear, lambda self, x: 1.001 * linear(self, x))(6, 6),
        subclass(nn.Linear, lambda self, x: linear(self, x).clamp(-500, 500))(6, 6),
        subclass(nn.Linear, lambda self, x: linear(self, x + 1e-5))(6, 6, bias=False),
        subclass(nn.Linear, lambda self, x: (linear(self, x),))(6, 6),
        subclass(nn.Linear, lambda self, x, gain=1: gain * linear(self, x))(6, 6),
        subclass(nn.Linear, lambda s, x: functional.dropout(linear(s, x), 0.5, s.training))(6, 6),
        subclass(nn.Linear, linear, decode=lambda self, y: y @ self.weight)(6, 6),
        subclass(nn.Embedding, lambda self, i: self.weight[i + 2])(9, 6),
        subclass(nn.Embedding, lambda self, i: self.weight[torch.ones_like(i).cumsum(1) - 1])(
            99, 6
        ),
        subclass(nn.Conv1d, lambda s, x: convolve(s, functional.pad(x, (1, 1), "reflect")))(
            4, 4, 3
        ),
        subclass(nn.Conv1d, lambda self, x: convolve(self, x)[..., :-1])(4, 4, 3, padding=2),
    ],
)
def test_any_other_computation_is_left_alone(layer):
    layer.eval().weight.data.zero_()  # which would hide most of these
    generator = torch.get_rng_state()
    assert obstacles(layer) == {"": "subclass or custom forward"}
    assert torch.equal(torch.get_rng_state(), generator)
    assert not layer.training
    assert not layer.weight.any()


def test_a_huge_table_is_probed_without_building_one():
    table = Scaled(10**6, 10**5, device="meta")
    assert standard_layer(table).weight is table.weight


def test_a_checkpoint_of_a_transposed_layer_loads_factorised(tmp_path):
    model, x = Transposed(20, 30), torch.randn(3, 20)
    model.weight.data = torch.randn(20, 2) @ torch.randn(2, 30) / 10
    compress_checkpoint(model.state_dict(), tmp_path / "small.safetensors", max_error=1e-3)
    loaded = tp.load_model(Transposed(20, 30), tmp_path / "small.safetensors")
    assert isinstance(loaded, tp.nn.TuckerLinear)
    assert_close(loaded(x), model(x))
