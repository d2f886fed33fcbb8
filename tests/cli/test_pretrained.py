"""compress, for transformers models."""

import os
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import pytest
import tokenizers
import torch
import transformers
from networks import VOCABULARY, build
from PIL import Image

import torch_polar as tp
from torch_polar.cli._corpus import Corpus

WORDS = [f"w{number}" for number in range(4, VOCABULARY)]


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


def save_text_model(family):
    """As the folder ``dense``, beside ``text.txt``. Returns the model and the text's tokens."""
    vocabulary = {word: i for i, word in enumerate(["<pad>", "<s>", "</s>", "<unk>", *WORDS])}
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "<unk>"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    if family == "bert":
        words.post_processor = tokenizers.processors.BertProcessing(("</s>", 2), ("<s>", 1))
    transformers.PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained("dense")
    model, ids = build(family), torch.randint(4, VOCABULARY, (600,))
    model.save_pretrained("dense")
    Path("text.txt").write_text(" ".join(f"w{number}" for number in ids.tolist()))
    return model, ids


def save_photos():
    Path("photos/more").mkdir(parents=True)
    pixels = np.random.default_rng(0).integers(256, size=(30, 40, 4), dtype=np.uint8)
    Image.fromarray(pixels[..., :3]).save("photos/a.JPG")
    Image.fromarray(pixels).save("photos/more/b.png")
    Image.fromarray(pixels[..., 0]).save("photos/grey.gif")
    Path("photos/labels.txt").write_text("cat")
    Path("photos/._a.JPG").write_bytes(b"not an image")


def test_perplexity_is_measured_on_the_end_of_the_text(run):
    model, ids = save_text_model("llama")
    record = run.json("compress dense --ratio 1.2 --calibration text.txt -o small")
    small, held_out = tp.load_pretrained("small"), ids[480:].view(4, 30)
    assert record["calibration"] == "480 tokens"
    assert record["ratio"] == size(model) / size(small) >= 1.2
    for name, measured in (("before", model), ("after", small)):
        loss = measured(held_out, labels=held_out).loss
        assert record[f"perplexity_{name}"] == pytest.approx(loss.exp().item(), rel=1e-4)
    assert transformers.AutoTokenizer.from_pretrained("small")("w7 w9")["input_ids"] == [7, 9]

    line = "compress dense --speedup 1.1 --forms narrow --calibration text.txt -o small"
    assert "--force" in run.error(line)
    out = run(f"{line} --validation text.txt --force").out
    assert "validation perplexity" in out
    assert size(transformers.AutoModelForCausalLM.from_pretrained("small")) < size(model)
    assert sorted(os.listdir()) == ["dense", "small", "text.txt"]


@pytest.mark.parametrize("family", ["bert", "t5"])
def test_encoders_and_encoder_decoders_report_their_output_error(run, family):
    model, _ = save_text_model(family)
    record = run.json("compress dense --ratio 1.2 --tokens 128 --calibration text.txt -o small")
    assert (record["perplexity_after"], 0 < record["output_error"] < 1) == (None, True)
    assert size(tp.load_pretrained("small")) == record["parameters_after"] <= size(model) / 1.2


def test_a_vision_model_is_calibrated_on_a_folder_of_images(run, capsys):
    pytest.importorskip("transformers", minversion="5.18")  # earlier ones may need torchvision
    save_photos()
    build("vit").save_pretrained("dense")
    capsys.readouterr()
    line = "compress dense --ratio 1.2 --calibration photos --validation photos/a.JPG -o small"
    assert "no image processor" in run.error(line)
    transformers.ViTImageProcessorPil(size={"height": 16, "width": 16}).save_pretrained("dense")
    record = run.json(f"{line} --crops 12")
    assert record["calibration"] == "12 crops of 3 images"
    assert 0 < record["validation_error"] < 1
    assert transformers.AutoImageProcessor.from_pretrained("small").size.height == 16
    Path("photos/cut.png").write_bytes(Path("photos/more/b.png").read_bytes()[:99])
    assert "cut.png is a damaged image" in run.error(f"{line} --force")


def test_images_of_16_bits_are_scaled_and_not_clipped():
    Image.fromarray(np.array([[1000, 4000]] * 2, np.uint16).repeat(50, 0).repeat(50, 1)).save(
        "x.png"
    )
    (crop,) = Corpus.read(Path("x.png"), None).crops(1, "RGB")
    assert np.unique(crop).tolist() == [63, 255]


FRENCH = "Où est le café ? Il était déjà fermé à Noël, et ça coûte très cher.\n" * 9
RUSSIAN = "Вчера вечером мы долго гуляли по старому городу и говорили о книгах.\n" * 9
JAPANESE = "昨日の夜、私たちは古い町を長い間歩いて、本について話しました。\n" * 9


@pytest.mark.filterwarnings("ignore:.*was read as")
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((FRENCH, name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        (RUSSIAN, "cp1251"),
        (JAPANESE, "cp932"),
    ],
    ids=lambda value: value[:9],
)
def test_text_in_any_encoding(text, encoding):
    Path("text.txt").write_text(text, encoding, newline="\r\n")
    assert Corpus.read(Path("text.txt"), None).text == text
    assert Corpus.read(Path("."), encoding).text == text


def test_stray_bytes_do_not_change_the_encoding():
    Path("text.txt").write_bytes(b"\xff" + FRENCH.encode() + b"\0")
    with pytest.warns(UserWarning, match="2 stray bytes"):
        assert Corpus.read(Path("text.txt"), None).text == FRENCH
    Path("text.txt").write_text(RUSSIAN, "cp1251")
    with pytest.raises(ValueError, match="not plain text in utf-8"):
        Corpus.read(Path("text.txt"), "utf-8")


def test_bad_input_is_refused_before_the_work(run, capsys):
    save_text_model("llama")
    save_photos()
    build("llama").save_pretrained("bare")
    capsys.readouterr()
    Path("short.txt").write_text("w5 w6")
    Path("empty.txt").write_text(" \n")
    Path("data.gz").write_bytes(np.random.default_rng(0).bytes(4000))
    before = sorted(os.listdir())
    for arguments, message in {
        "dense -o out": "--ratio",
        "dense --ratio 0.5 -o out": "at least 1",
        "dense --ratio 900 --calibration text.txt -o out": "reachable",
        "dense --ratio 2 -o dense --force": "an input",
        "dense --ratio 2 -o photos --force": "more than a model",
        "dense --ratio 2 -o out.safetensors": "saved as a folder",
        "dense --ratio 2 -o no/out": "does not exist",
        "./absent --ratio 2 -o out": "no such file or folder",
        "photos --ratio 2 -o out": "no config.json",
        "bare --ratio 2 --calibration text.txt -o out": "no tokenizer",
        "dense --ratio 2 --calibration absent.txt -o out": "absent.txt",
        "dense --ratio 2 --calibration empty.txt -o out": "no text",
        "dense --ratio 2 --calibration short.txt -o out": "only 2 tokens",
        "dense --ratio 2 --calibration data.gz -o out": "not plain text",
        "dense --ratio 2 --calibration photos -o out": "give a text file",
        "dense --ratio 2 --calibration text.txt --encoding zip -o out": "not known",
    }.items():
        assert message in run.error(f"compress {arguments}")
    assert sorted(os.listdir()) == before


def test_a_model_from_the_hub(run):
    name = "distilbert/distilgpt2"
    try:
        transformers.utils.cached_file(name, "model.safetensors")
    except OSError as error:
        pytest.skip(f"the Hugging Face hub is out of reach: {error}")
    Path("text.txt").write_text(topics["assignment"], "utf-8")
    options = "--ratio 1.005 --include *.5.mlp --tokens 64 --calibration text.txt"
    record = run.json(f"compress {name} {options} -o small")
    assert record["perplexity_after"] < 1.2 * record["perplexity_before"]
    assert size(tp.load_pretrained("small")) == record["parameters_after"]
    assert record["ratio"] >= 1.005
