import importlib
from pathlib import Path

import pytest
import torch


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


def test_the_orthogonal_classifier_learns_digits(example):
    classifier = example("orthogonal_classifier")
    model = classifier.build(width=32)
    assert classifier.train(model, epochs=1) > 0.85
    torch.testing.assert_close(torch.linalg.svdvals(model[2].weight.flatten(1)), torch.ones(32))


def test_the_unitary_network_learns_to_copy(example):
    rnn = example("unitary_rnn")
    model = rnn.UnitaryRNN(size=24)
    assert rnn.train(model, steps=150, length=3, delay=10) > 0.9
    torch.testing.assert_close(torch.linalg.svdvals(model.recurrence.weight), torch.ones(24))


def test_a_learned_rotation_beats_hadamard_which_beats_none(example, capsys):
    rotate = example("rotate_for_quantization")
    hadamard = rotate.random_hadamard(48)
    torch.testing.assert_close(hadamard.T @ hadamard, torch.eye(48))
    assert rotate.rounded(torch.randn(1, 999)).round(decimals=4).unique().numel() <= 16

    outliers = torch.ones(48).index_fill(0, torch.tensor([3, 17]), 20)
    x = torch.randn(1024, 48) + 2 * outliers - 2
    errors = rotate.compare(rotate.Layer(torch.randn(64, 48), *x.chunk(2)), steps=[40])
    assert errors["No rotation"] > errors["Random Hadamard"] > errors["Cayley SGD, 40 steps"]
    assert errors["Random Hadamard"] > errors["torch_polar, 40 steps"]
    assert "Cayley SGD" in capsys.readouterr().out
