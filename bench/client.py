"""The Python package: `bench/run client [overhead|dask]`."""

import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import depthrank

from . import data
from .server import Array, Body, Server, arrays

SAMPLE_ROWS = 60_000
REPLICA_BYTES = 130_000_000
ROWS, COLUMNS, PARTITIONS = 1_600_000, 64, 32


def overhead() -> None:
    """What a call takes beyond the server's own stages, with the package and with a bare request for `top=11`."""
    images, labels = data.fashion()
    body, ours, bare = arrays(points=images, labels=labels), [], []
    with Server() as server:
        for _ in range(3):
            reply, started = server.rank(body, top=11), time.perf_counter()
            result = depthrank.Client(server.url).rank(images, labels)
            ours.append(time.perf_counter() - started - sum(result["timings_ms"].values()) / 1e3)
            bare.append((reply.seconds - sum(reply.json()["timings_ms"].values()) / 1e3, reply.seconds))
    outside, whole = np.median(bare, axis=0)
    added = np.median(ours) - outside
    print(f"The package adds {added:.2f} s to {whole:.2f} s: {added / whole:.1%}")


def write_parquet(folder: Path) -> None:
    """Tight clusters with heavy tails. Half of the rows are one class, and the rest are forty."""
    import pandas as pd

    random = np.random.default_rng(0)
    centres, axes = 3 * random.standard_normal((41, COLUMNS)), random.standard_normal((3, COLUMNS))
    for at in range(PARTITIONS):
        count = ROWS // PARTITIONS
        labels = np.where(random.random(count) < 0.5, 0, random.integers(1, 41, count))
        points = (
            centres[labels] + random.standard_t(5, (count, 3)) @ axes + 0.02 * random.standard_normal((count, COLUMNS))
        )
        frame = pd.DataFrame(points.astype(np.float32), columns=[f"c{column}" for column in range(COLUMNS)])
        frame.assign(label=labels).to_parquet(folder / f"{at:02}.parquet", use_dictionary=False, index=False)


def scoring_rate(points: Array, replicas: list[Server]) -> float:
    """Rows a second when each replica is sent .npy batches back to back, and its answers are not parsed."""
    bodies = [arrays(points=batch) for batch in np.split(points[SAMPLE_ROWS : 3 * SAMPLE_ROWS], 8)]

    def score(replica: Server, bodies: list[Body]) -> None:
        assert all(replica.call("POST", "/v1/datasets/d/score", body).status == 200 for body in bodies)

    for replica in replicas:
        replica.call("PUT", "/v1/datasets/d", arrays(points=points[:SAMPLE_ROWS])).json()
        score(replica, [arrays(points=points[:1])])
    started = time.perf_counter()
    with ThreadPoolExecutor(len(replicas)) as pool:
        list(pool.map(score, replicas, [bodies] * len(replicas)))
    return len(replicas) * 2 * SAMPLE_ROWS / (time.perf_counter() - started)


def dask() -> None:
    import pandas as pd
    from dask import dataframe as dd
    from distributed import Client, LocalCluster

    cluster: Any = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with tempfile.TemporaryDirectory() as name, cluster, Client(cluster):
        write_parquet(folder := Path(name))
        size = sum(file.stat().st_size for file in folder.iterdir())
        print(f"{ROWS:,} rows, {size / 1e6:.0f} MB of Parquet: {size / REPLICA_BYTES:.1f}× a replica's limit")
        for label, loses_one in (("label", False), ("label", True), (None, False)):
            frame = (
                dd.read_parquet(folder) if label else dd.read_parquet(folder).query("label == 0").drop(columns="label")
            )
            if not loses_one:
                with Server() as server:
                    alone = depthrank.Client(server.url).rank(frame.compute(), label).depth
            flags = "--max-memory-bytes", REPLICA_BYTES, "--threads", 1
            with Server(*flags) as one, Server(*flags) as other:
                killer = threading.Timer(8, one.process.kill)
                if loses_one:
                    killer.start()
                started = time.perf_counter()
                result = depthrank.dask.rank(frame, [one.url, other.url], label, max_rows=SAMPLE_ROWS)
                seconds, depths = time.perf_counter() - started, result.depth.compute().to_numpy()
                assert (one.process.poll() is not None) == loses_one
                correlation = pd.Series(depths).corr(pd.Series(alone), "spearman")
                kind = ("Labelled" if label else "The large class alone") + ", a replica killed after 8 s" * loses_one
                print(f"{kind}: correlation {correlation:.4f}, {seconds:.0f} s, {len(depths) / seconds:,.0f} rows/s,")
                print(f"  peak of a replica {other.megabytes():.0f} MB")
                if label is None:
                    rate = scoring_rate(frame.compute().to_numpy(), [one, other])
                    print(f"The same replicas score {rate:,.0f} rows/s")


def main() -> None:
    parts = {part.__name__: part for part in (overhead, dask)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
