import io

import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_polar as tp


def compressed():
    return nn.Sequential(
        tp.nn.TuckerEmbedding(50, 16, (4, 16), padding_idx=0),
        tp.nn.TuckerConv1d(12, 20, 3, 4, padding=1, padding_mode="reflect"),
        tp.nn.OrthogonalRankConv1d(20, 20, 3, 4, groups=2),
        nn.Flatten(),
        tp.nn.TuckerLinear(280, 30, (4, 280)),
        tp.nn.OrthogonalRankLinear(30, 20, 3),
    ).eval()


def test_plain_layers_are_as_small_and_need_only_torch():
    model, x = compressed(), torch.randint(50, (3, 12))
    plain = tp.nn.to_plain(model)
    assert_close(plain(x), model(x))
    assert not any(module.training for module in plain.modules())
    assert sum(p.numel() for p in plain.parameters()) <= sum(p.numel() for p in model.parameters())
    pickled = io.BytesIO()
    torch.save(plain, pickled)
    assert b"torch_polar" not in pickled.getvalue()
    assert b"geoopt" not in pickled.getvalue()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_onnx_runtime_gives_the_same(tmp_path):
    model, x = compressed(), torch.randint(50, (3, 12))
    torch.onnx.export(
        tp.nn.to_plain(model), (x,), tmp_path / "m.onnx", input_names=["x"], verbose=False
    )
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx", providers=["CPUExecutionProvider"])
    assert_close(torch.from_numpy(session.run(None, {"x": x.numpy()})[0]), model(x))


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.called, self.read = nn.Linear(20, 20), nn.Linear(20, 20)
        nn.init.orthogonal_(self.called.weight)

    def forward(self, x):
        return self.decode(self.called(x))

    def decode(self, x):
        return x @ self.read.weight


class ListReader(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList([nn.Linear(20, 20)])

    def forward(self, x):
        return sum(x @ layer.weight for layer in self.layers)


def test_a_layer_whose_weight_is_read_stays_whole():
    small, _ = tp.compress(nn.Sequential(Reader(), ListReader()), rank=3)
    plain, x = tp.nn.to_plain(small), torch.randn(4, 20)
    assert_close(plain(x), small(x))
    assert isinstance(plain[0].called, nn.Sequential)
