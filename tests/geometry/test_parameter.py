import copy
import pickle

import pytest
import scipy.linalg
import torch
from torch import nn
from torch.testing import assert_close

from torch_polar.geometry import StiefelParameter, orthogonal
from torch_polar.geometry._geoopt import geoopt


def nearest(weight):
    matrix = weight.detach().flatten(1).to(torch.promote_types(weight.dtype, torch.float64))
    return torch.from_numpy(scipy.linalg.polar(matrix.numpy())[0]).view(weight.shape).to(weight)


def test_a_parameter_holds_the_polar_factor_and_leaves_its_data_alone():
    data = torch.randn(2, 5, 3, dtype=torch.complex64, requires_grad=True)
    before = data.detach().clone()
    u = StiefelParameter(data)
    assert isinstance(u, geoopt.ManifoldParameter)
    assert repr(u).startswith("Parameter on Stiefel manifold containing:\ntensor(")
    assert u.is_leaf
    assert u.requires_grad
    assert_close(u.data, torch.stack([nearest(matrix) for matrix in data]))
    assert torch.equal(data, before)
    assert not StiefelParameter(data, requires_grad=False).requires_grad


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (torch.ones(3), ValueError, r"at least 2 dimensions, got shape \(3,\)"),
        (torch.ones(3, 2, dtype=torch.int64), TypeError, "int64"),
        (torch.eye(3).to_sparse(), TypeError, "dense"),
        (torch.full((3, 2), torch.inf), ValueError, "NaN or an infinity"),
        ([[1.0]], TypeError, "must be a tensor"),
    ],
)
def test_bad_data(data, error, message):
    with pytest.raises(error, match=message):
        StiefelParameter(data)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: nn.Linear(3, 7), "weight"),
        (lambda: nn.Linear(7, 3, dtype=torch.complex64), "weight"),
        (lambda: nn.Conv1d(2, 9, 3), "weight"),
        (lambda: nn.Conv2d(4, 6, 3, groups=2), "weight"),
        (lambda: nn.Conv2d(4, 6, 3).to(memory_format=torch.channels_last), "weight"),
        (lambda: nn.Conv3d(2, 3, 2), "weight"),
        (lambda: nn.ConvTranspose2d(3, 2, 2), "weight"),
        (lambda: nn.Embedding(11, 4), "weight"),
        (lambda: nn.RNN(3, 4), "weight_hh_l0"),
        (lambda: nn.LSTM(3, 4, 2), "weight_ih_l1"),
        (lambda: nn.GRUCell(3, 4), "weight_hh"),
        (lambda: nn.MultiheadAttention(4, 2), "out_proj.weight"),
    ],
)
def test_orthogonal_projects_the_same_object_and_keeps_the_keys(build, name):
    layer = build()
    weight, keys = layer.get_parameter(name), list(layer.state_dict())
    expected = nearest(weight)
    assert orthogonal(layer, name) is layer
    assert layer.get_parameter(name) is weight
    assert isinstance(weight, StiefelParameter)
    assert_close(weight.data, expected)
    assert weight.manifold.check_point_on_manifold(weight)
    assert list(layer.state_dict()) == keys
    assert all(type(value) is torch.Tensor for value in layer.state_dict().values())


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize(
    "build",
    [
        lambda: orthogonal(nn.Conv2d(4, 6, 3)).weight,
        lambda: orthogonal(nn.Linear(4, 6), blocks=2).weight,
        lambda: StiefelParameter(torch.randn(2, 5, 3)),
        lambda: pickle.loads(pickle.dumps(StiefelParameter(torch.randn(2, 5, 3), ndim=3))),
    ],
)
def test_rebuilding_a_parameter_through_its_type_keeps_its_values_and_layout(build, edited):
    p = build()
    values = p.data * 2 if edited else p.data
    for twin in (type(p)(values), type(p)(values, requires_grad=False, **vars(p))):
        assert torch.equal(twin, values)
        assert type(twin) is type(p)
        assert repr(twin.manifold) == repr(p.manifold)
    assert not twin.requires_grad
    with pytest.raises(ValueError, match="must have at least"):
        type(p)(values.flatten())


def test_the_class_of_a_parameter_pickles():
    for p in (StiefelParameter(torch.randn(4, 2)), orthogonal(nn.Conv2d(4, 6, 3), blocks=2).weight):
        assert pickle.loads(pickle.dumps(type(p))) is type(p)
        assert copy.deepcopy(type(p)) is type(p)
        assert type(p).__name__ == "StiefelParameter"


def test_wrapping_keeps_the_constraint_and_detaching_drops_it():
    p = orthogonal(nn.Conv2d(4, 6, 3)).weight
    assert type(nn.Parameter(p)) is type(p)
    assert nn.Parameter(p).data_ptr() == p.data_ptr()
    assert type(p.detach()) is type(p.detach().requires_grad_()) is torch.Tensor


class Tagged(StiefelParameter):
    pass


def test_a_users_subclass_projects_and_survives_copies():
    layer = nn.Linear(3, 6)
    layer.weight = Tagged(torch.randn(6, 3))
    assert layer.weight.manifold.check_point_on_manifold(layer.weight)
    twin = pickle.loads(pickle.dumps(copy.deepcopy(orthogonal(layer, blocks=2))))
    assert isinstance(twin.weight, Tagged)
    assert twin.weight.manifold.blocks == 2


def test_a_recurrent_layer_uses_its_constrained_weight():
    layer, plain, x = orthogonal(nn.GRU(3, 4), "weight_hh_l0"), nn.GRU(3, 4), torch.randn(5, 3)
    plain.load_state_dict(layer.state_dict())
    assert torch.equal(layer(x)[0], plain(x)[0])
    layer(x)[0].sum().backward()
    assert layer.weight_hh_l0.grad.any()


def test_constraining_twice_changes_nothing_and_frozen_stays_frozen():
    layer = orthogonal(nn.Linear(4, 6).requires_grad_(False))
    before = layer.weight.clone()
    assert torch.equal(orthogonal(layer).weight, before)
    assert len(layer._load_state_dict_post_hooks) == 1
    assert not layer.weight.requires_grad


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_are_exact_constrained_and_independent(duplicate):
    layer = orthogonal(nn.Conv2d(2, 4, 3))
    layer.tied = layer.weight
    twin = duplicate(layer)
    assert isinstance(twin.weight, StiefelParameter)
    assert twin.tied is twin.weight
    assert twin.weight.manifold.ndim == 4
    assert torch.equal(twin.weight, layer.weight)
    twin.weight.data.zero_()
    assert layer.weight.manifold.check_point_on_manifold(layer.weight)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_casts_keep_the_constraint(device, dtype):
    weight = orthogonal(nn.Conv2d(2, 4, 3)).to(device, dtype).weight
    assert isinstance(weight, StiefelParameter)
    assert weight.dtype == dtype
    assert weight.manifold.check_point_on_manifold(weight, atol=max(torch.finfo(dtype).eps, 1e-6))


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.filterwarnings("ignore:.*not orthonormal")
def test_loading_projects_other_weights_and_keeps_orthonormal_ones_exactly(assign):
    model = nn.Sequential(orthogonal(nn.Conv1d(3, 4, 3)))
    dense = nn.Sequential(nn.Conv1d(3, 4, 3)).state_dict()
    rounded = {key: value.bfloat16().float() for key, value in model.state_dict().items()}
    for saved in (dense, rounded):
        before = saved["0.weight"].clone()
        model.load_state_dict(saved, assign=assign)
        assert isinstance(model[0].weight, StiefelParameter)
        assert_close(model[0].weight.data, nearest(before))
        assert torch.equal(saved["0.weight"], before)
    for dtype in (torch.float32, torch.bfloat16):
        saved = copy.deepcopy(model.to(dtype).state_dict())
        before = saved["0.weight"].clone()
        model.load_state_dict(saved, assign=assign)
        assert torch.equal(model[0].weight, before)


@pytest.mark.filterwarnings("ignore:.*not orthonormal")
def test_a_layer_built_on_the_meta_device_is_constrained_once_loaded():
    layer = orthogonal(nn.Linear(3, 5, device="meta")).to_empty(device="cpu")
    saved = nn.Linear(3, 5).state_dict()
    layer.load_state_dict(saved)
    assert isinstance(layer.weight, StiefelParameter)
    assert_close(layer.weight.data, nearest(saved["weight"]))


@pytest.mark.parametrize(
    ("build", "name", "error", "message"),
    [
        (lambda: nn.RNN(2, 2), "weight", ValueError, "pass one of.*weight_hh_l0"),
        (lambda: nn.Linear(2, 2), "bias", ValueError, "bias must have at least 2 dimensions"),
        (lambda: nn.LazyLinear(2), "weight", ValueError, "run the lazy module once"),
        (lambda: nn.Embedding(5, 2, max_norm=1), "weight", ValueError, "max_norm"),
        (lambda: nn.Embedding(2, 5, padding_idx=0), "weight", ValueError, "padding_idx"),
        (lambda: torch.eye(2), "weight", TypeError, "use StiefelParameter"),
    ],
)
def test_bad_layers(build, name, error, message):
    with pytest.raises(error, match=message):
        orthogonal(build(), name)
