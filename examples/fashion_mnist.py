"""Draws the paper's figure: per class of Fashion-MNIST, 11 random images and the 11 deepest.

apt-get install dataset-fashion-mnist && pip install numpy pillow requests
python examples/fashion_mnist.py [--url http://127.0.0.1:8080] [--search auto|hnsw|exact]
"""

import argparse
import gzip
import io
import time
from pathlib import Path

import numpy as np
import requests
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

FOLDER = Path("/usr/share/datasets/fashion-mnist")
CLASSES = ["T-shirt", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"]
SHOWN = 11
CELL = 42


def read(kind: str, header: int) -> NDArray[np.uint8]:
    files = [gzip.decompress((FOLDER / f"{part}-{kind}-ubyte.gz").read_bytes()) for part in ("train", "t10k")]
    return np.concatenate([np.frombuffer(content, np.uint8, offset=header) for content in files])


def npy(array: NDArray[np.uint8]) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def draw(images: NDArray[np.uint8], panels: dict[str, list[list[int]]]) -> Image.Image:
    left, top, panel_width = 100, 32, SHOWN * CELL + 16
    figure = Image.new("L", (left + len(panels) * panel_width, top + len(CLASSES) * CELL + 16), 255)
    pen, font = ImageDraw.Draw(figure), ImageFont.load_default(16)
    for row, name in enumerate(CLASSES):
        pen.text((left - 10, top + (row + 0.5) * CELL), name, anchor="rm", font=font)
    for panel, (title, rows) in enumerate(panels.items()):
        pen.text((left + panel * panel_width, 8), title, font=font)
        sheet = np.block([[images[index].reshape(28, 28) for index in row] for row in rows])
        scaled = Image.fromarray(sheet).resize((SHOWN * CELL, len(CLASSES) * CELL), Image.Resampling.LANCZOS)
        figure.paste(scaled, (left + panel * panel_width, top))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--url", default="http://127.0.0.1:8080")
    parser.add_argument("--search", default="auto")
    parser.add_argument("--output", default="fashion-mnist.png")
    arguments = parser.parse_args()
    images, labels = read("images-idx3", 16).reshape(-1, 784), read("labels-idx1", 8)

    started = time.perf_counter()
    response = requests.post(
        f"{arguments.url}/v1/rank",
        params={"top": SHOWN, "search": arguments.search},
        files={"points": npy(images), "labels": npy(labels)},
        timeout=600,
    )
    if not response.ok:
        raise SystemExit(response.text)
    answer = response.json()
    print(f"{time.perf_counter() - started:.1f} s, {answer['graph']}")
    print("medians:", {CLASSES[ranking["label"]]: ranking["median"]["id"] for ranking in answer["rankings"]})

    random = np.random.default_rng(0)
    drawn = [random.choice(np.flatnonzero(labels == label), SHOWN, replace=False).tolist() for label in range(10)]
    deepest = [[point["id"] for point in ranking["points"]] for ranking in answer["rankings"]]
    draw(images, {"Random": drawn, "Deepest, the median first": deepest}).save(arguments.output, optimize=True)


if __name__ == "__main__":
    main()
