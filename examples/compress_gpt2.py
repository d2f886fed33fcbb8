"""Compress GPT-2 on a few pages of text, save it, open it again and let it write.

python examples/compress_gpt2.py [--model NAME] [--ratio R] [--output FOLDER]
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_polar as tp

ROWS, LENGTH = 32, 256


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="openai-community/gpt2")
    parser.add_argument("--ratio", type=float, default=1.25)
    parser.add_argument("--output", type=Path, default=Path("small-gpt2"))
    args = parser.parse_args()

    dense = AutoModelForCausalLM.from_pretrained(args.model)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    # Python's reference manual stands in for text like that which your model will meet.
    tokens = torch.tensor(tokenizer("\n".join(topics.values()), verbose=False).input_ids)
    rows = tokens[: len(tokens) // LENGTH * LENGTH].view(-1, LENGTH)
    calibration = rows[:: len(rows) // ROWS][:ROWS]

    small, report = tp.compress(
        dense, ratio=args.ratio, forms="auto", calibration=calibration, progress=True
    )
    print(report)
    small.save_pretrained(args.output)

    prompt = tokenizer("A function definition", return_tensors="pt")
    for name, model in {"dense": dense, "compressed": tp.load_pretrained(args.output)}.items():
        written = model.generate(**prompt, max_new_tokens=24, pad_token_id=tokenizer.eos_token_id)
        print(f"{name}: {tokenizer.decode(written[0])!r}")


if __name__ == "__main__":
    main()
