"""Tiny transformers models with random weights, and inputs for them."""

import torch
import transformers

VOCABULARY = 96
_TOKENS = {"vocab_size": VOCABULARY, "bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
_BLOCKS = {
    "hidden_size": 32,
    "intermediate_size": 96,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
}
_DECODER = _TOKENS | _BLOCKS | {"num_key_value_heads": 2, "max_position_embeddings": 32}
_BOTH_SIDES = _TOKENS | {"d_model": 32, "decoder_start_token_id": 1}
_BART = _BOTH_SIDES | {
    f"{side}_{name}": value
    for side in ("encoder", "decoder")
    for name, value in (("layers", 1), ("attention_heads", 4), ("ffn_dim", 96))
}
FAMILIES = {
    "llama": ("LlamaForCausalLM", _DECODER),
    "qwen": ("Qwen3ForCausalLM", _DECODER | {"head_dim": 8, "tie_word_embeddings": True}),
    "gemma": ("GemmaForCausalLM", _DECODER | {"head_dim": 8}),
    "experts": ("Qwen2MoeForCausalLM", _DECODER | {
        "num_experts": 3, "num_experts_per_tok": 2,
        "moe_intermediate_size": 8, "shared_expert_intermediate_size": 96,
    }),
    "gpt2": ("GPT2LMHeadModel", _TOKENS | {
        "n_embd": 32, "n_head": 4, "n_layer": 2, "n_positions": 32,
    }),
    "bert": ("BertForMaskedLM", _TOKENS | _BLOCKS | {"max_position_embeddings": 32}),
    "t5": ("T5ForConditionalGeneration", _BOTH_SIDES | {
        "d_ff": 96, "d_kv": 8, "num_heads": 4, "num_layers": 1,
    }),
    "bart": ("BartForConditionalGeneration", _BART | {
        "scale_embedding": True, "max_position_embeddings": 32,
    }),
    "whisper": ("WhisperForConditionalGeneration", _BART | {
        "num_mel_bins": 8, "max_source_positions": 8, "max_target_positions": 32,
        "begin_suppress_tokens": None,
    }),
    "vit": ("ViTForImageClassification", _BLOCKS | {"image_size": 16, "patch_size": 4}),
    "resnet": ("ResNetForImageClassification", {
        "embedding_size": 16, "hidden_sizes": [64, 64], "depths": [1, 1],
    }),
}  # fmt: skip


def build(family, **changes):
    name, settings = FAMILIES[family]
    cls = getattr(transformers, name)
    return cls(cls.config_class(**settings | changes)).eval()


def batch(model, rows=16):
    ids = torch.randint(3, VOCABULARY, (rows, 12))
    inputs = {
        "input_ids": ids,
        "pixel_values": torch.randn(rows, 3, 16, 16, dtype=model.dtype),
        "input_features": torch.randn(rows, 8, 16, dtype=model.dtype),
    }
    decoder = {"decoder_input_ids": ids.flip(1)} if model.config.is_encoder_decoder else {}
    return {model.main_input_name: inputs[model.main_input_name], **decoder}
