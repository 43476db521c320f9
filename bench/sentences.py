"""Sentences and junk, and their embeddings by two models."""

import base64
import string
from collections.abc import Callable
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

from .server import Array


def wordnet_glosses() -> tuple[list[str], Array]:
    """The definitions of Debian's wordnet-base, and the lexicographer file of each."""
    files = [Path(f"/usr/share/wordnet/data.{part}") for part in ("noun", "verb", "adj", "adv")]
    lines = [line for file in files for line in file.read_text().splitlines() if line[0] != " "]
    return [line.split("|")[1].strip() for line in lines], np.array([int(line.split()[1]) for line in lines])


def junk(count: int, seed: int = 0) -> list[str]:
    """What a scraper leaves among sentences, of eight kinds in turn."""
    random = np.random.default_rng(seed)

    def letters(length: int) -> str:
        return "".join(random.choice(list(string.ascii_lowercase), length))

    kinds: list[Callable[[], str]] = [
        lambda: " ".join(letters(int(random.integers(3, 10))) for _ in range(random.integers(3, 10))),
        lambda: random.bytes(int(random.integers(8, 32))).hex(),
        lambda: base64.b64encode(random.bytes(int(random.integers(20, 60)))).decode(),
        lambda: " ".join(map(str, random.integers(10_000, size=random.integers(3, 12)))),
        lambda: f'<div class="{letters(5)}"><a href="/{letters(6)}">&nbsp;</a></div>',
        lambda: f"https://www.{letters(7)}.example/{letters(4)}?id={random.integers(10**6)}",
        lambda: "".join(random.choice(list(string.punctuation), random.integers(5, 30))),
        lambda: f"ERROR {random.integers(400, 505)} at {letters(5)}.js:{random.integers(999)}:{random.integers(80)}",
    ]
    return [kinds[at % len(kinds)]() for at in range(count)]


def unit_rows(points: Array) -> Array:
    return (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32)


def wordllama(texts: list[str]) -> Array:
    """The mean of each text's token vectors."""
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    package = Path(str(distribution("wordllama").locate_file("wordllama")))
    (vectors,) = load_file(package / "weights/l2_supercat_256.safetensors").values()
    tokenizer = Tokenizer.from_file(str(package / "tokenizers/l2_supercat_tokenizer_config.json"))
    encoded = tokenizer.encode_batch(texts, add_special_tokens=False)
    return unit_rows(np.array([vectors[text.ids].astype(np.float32).mean(0) for text in encoded]))


def minilm(texts: list[str]) -> Array:
    """all-MiniLM-L6-v2, from Hugging Face."""
    from huggingface_hub import hf_hub_download
    from onnxruntime import InferenceSession
    from tokenizers import Tokenizer

    name = "Xenova/all-MiniLM-L6-v2"
    model = InferenceSession(hf_hub_download(name, "onnx/model.onnx"))
    tokenizer = Tokenizer.from_file(hf_hub_download(name, "tokenizer.json"))
    tokenizer.no_padding()

    def embed(text: str) -> Array:
        ids = np.array([tokenizer.encode(text).ids])
        inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        return model.run(None, inputs)[0][0].mean(0)

    return unit_rows(np.array([embed(text) for text in texts]))
