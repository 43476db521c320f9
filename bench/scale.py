"""Peak memory against the size of the data: `bench/run scale [npy|parquet|stored]`. A file takes 5 GB of disk."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from . import data
from .server import BINARY, Server, arrays, resident_megabytes
from .tables import table

FILE_ROWS = int(os.environ.get("BENCH_ROWS", 10_000_000))


def save(path: Path) -> None:
    points = data.clustered(FILE_ROWS)[0]
    if path.suffix == ".npy":
        np.save(path, points)
    else:
        vectors = pa.FixedSizeListArray.from_arrays(points.ravel(), points.shape[1])
        pq.write_table(pa.table({"vector": vectors}), path, row_group_size=100_000, use_dictionary=False)


def from_file(name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        save(path)
        # The limit that the program sets itself on a machine with 1.5 times the file's size of memory.
        limit = str(int(0.75 * 1.5 * path.stat().st_size))
        started = time.perf_counter()
        command = [BINARY, "rank", str(path), "--top", "1", "--max-memory-bytes", limit]
        ranking = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        own = resident = 0.0
        while ranking.poll() is None:
            # A process that has just ended has no such figures.
            with suppress(StopIteration):
                own = max(own, resident_megabytes(ranking.pid, "RssAnon"))
                resident = resident_megabytes(ranking.pid)
            time.sleep(0.05)
        assert ranking.returncode == 0
        seconds, size = time.perf_counter() - started, path.stat().st_size / 1e6
    print(f"{name}, {FILE_ROWS:,} × 128: {seconds:.0f} s, in {own / size:.2f} times its size")
    print(f"  and {resident / size:.2f} times with the mapped pages")


def npy() -> None:
    from_file("points.npy")


def parquet() -> None:
    from_file("points.parquet")


def stored() -> None:
    """A new server loads a dataset."""
    images, labels = data.fashion()
    bodies = {
        "Fashion-MNIST as bytes": arrays(points=images, labels=labels),
        "Five shifted copies of that": arrays(
            points=np.vstack([np.roll(images, shift, axis=1) for shift in range(5)]), labels=np.tile(labels, 5)
        ),
        "Fashion-MNIST as floats": arrays(points=images.astype(np.float32) / 255, labels=labels),
        "A million clustered rows of 128 floats": arrays(points=data.clustered(10**6)[0]),
        "A million rows of 20 columns": arrays(points=table(10**6)),
    }
    for name, body in bodies.items():
        with tempfile.TemporaryDirectory() as store:
            with Server("--store", store) as server:
                server.call("PUT", "/v1/datasets/d", body).json()
            size = (Path(store) / "d.depthrank").stat().st_size / 1e6
            with Server("--store", store) as server:
                idle = server.megabytes()
                server.call("GET", "/v1/datasets/d").json()
                print(f"{name}: {size:.0f} MB are loaded in {(server.megabytes() - idle) / size:.2f} times that")


def main() -> None:
    parts = {part.__name__: part for part in (npy, parquet, stored)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
