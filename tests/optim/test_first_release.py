"""run-v1.pt holds a pickled model, optimizer states and later weights, all from version 0.1.0."""

import copy
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from training import defect, one_warning, train

import torch_polar as tp

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def saved():
    return torch.load(Path(__file__).with_name("run-v1.pt"), weights_only=False)


def test_a_pickled_model_and_optimizer_go_on(saved):
    model, optimizer = saved["pickled"]
    assert_close(model(saved["x"]), saved["output"])
    train(model, optimizer, saved["x"], steps=2)
    assert_close(model.state_dict(), saved["adam"]["two steps later"])
    assert saved["manifold"].projx(torch.randn(4, 2, 3)).shape == (4, 2, 3)


@pytest.mark.parametrize("direction", ["adam", "momentum", "gradient"])
def test_a_saved_state_gives_the_same_next_steps(saved, direction):
    model = saved["pickled"][0]
    optimizer = tp.StiefelPolarOptimizer(model)
    model.load_state_dict(saved[direction]["model"])
    optimizer.load_state_dict(saved[direction]["optimizer"])
    train(model, optimizer, saved["x"], steps=2)
    assert_close(model.state_dict(), saved[direction]["two steps later"])


def test_a_pickled_layer_keeps_its_constraint_as_a_new_one_does(saved):
    layer = copy.deepcopy(saved["pickled"][0][0]).to("meta").to_empty(device="cpu")
    assert len(tp.StiefelPolarOptimizer(layer.parameters()).factors) == 1
    with one_warning("They were projected"):
        layer.load_state_dict({"weight": torch.randn(3, 2, 2), "bias": torch.zeros(3)})
    assert defect(layer.weight) < 1e-5
    assert not tp.remove_orthogonal(layer)._load_state_dict_post_hooks


def test_the_factors_of_a_pickled_layer_survive_to_empty(saved):
    layer = saved["pickled"][0][2].to("meta").to_empty(device="cpu")
    assert len(tp.StiefelPolarOptimizer(layer.parameters()).factors) == 2
