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
