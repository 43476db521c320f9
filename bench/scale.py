"""Peak memory against the size of the data: `bench/run scale [file|stored]`. The file takes 5 GB of disk."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from . import data
from .server import BINARY, Server, arrays

FILE_ROWS = int(os.environ.get("BENCH_ROWS", 10_000_000))


def file() -> None:
    """`depthrank rank` on an `.npy` file. Its mapped pages count as memory."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "points.npy"
        # In a process of its own, since a child's peak starts from its parent's.
        save = f"import numpy; from bench import data; numpy.save('{path}', data.clustered({FILE_ROWS})[0])"
        subprocess.run([sys.executable, "-c", save], check=True)
        started = time.perf_counter()
        ranking = subprocess.Popen([BINARY, "rank", path, "--top", "1"], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(ranking.pid, 0)
        assert status == 0
        seconds, size = time.perf_counter() - started, path.stat().st_size
    print(f"{FILE_ROWS:,} × 128: {seconds:.0f} s, in {usage.ru_maxrss * 1024 / size:.2f} times the file's size")


def stored() -> None:
    """A new server loads a dataset."""
    images, labels = data.fashion()
    for name, points in (("Fashion-MNIST as bytes", images), ("As floats", images.astype(np.float32) / 255)):
        with tempfile.TemporaryDirectory() as store:
            with Server("--store", store) as server:
                server.call("PUT", "/v1/datasets/d", arrays(points=points, labels=labels)).json()
            size = (Path(store) / "d.depthrank").stat().st_size / 1e6
            with Server("--store", store) as server:
                idle = server.megabytes()
                server.call("GET", "/v1/datasets/d").json()
                print(f"{name}: {size:.0f} MB are loaded in {(server.megabytes() - idle) / size:.2f} times that")


def main() -> None:
    parts = {part.__name__: part for part in (file, stored)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
