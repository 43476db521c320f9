"""The time and memory that queries for similar points take, on an idle server and during changes."""

import json
import multiprocessing
import re
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import similar_peers
from .server import Array, Body, Client, Reply, Server, arrays, as_json, call, multipart, npy
from .similar_peers import TOP
from .similar_quality import PATH, header
from .speed import row

LOTS = 1000
"""Each point has one of this many values as metadata, so a filter on one value matches 0.1% of the points."""
BATCH_SIZE = 200
BATCHES = 9
CHANGES_PER_SECOND = 100
WRITERS = 4
QUIET_SECONDS = 1.5
"""A server counts as idle once it has had no job for this long. It looks for background work more often."""

Column = dict[str, str]
"""The table's cells for one size, by the title of their row."""


def embeddings(count: int) -> Array:
    """100 overlapping clusters in 128 dimensions. Each spreads along about 10 of 32 shared directions."""
    random = np.random.default_rng(5)
    centres = 0.5 * random.standard_normal((100, 32), np.float32)
    spreads = np.where(random.random(centres.shape) < 10 / 32, 1, 0.1).astype(np.float32)
    directions = np.linalg.qr(random.standard_normal((128, 32), np.float32))[0].T
    cluster = random.integers(len(centres), size=count)
    latent = centres[cluster] + spreads[cluster] * random.standard_normal((count, 32), np.float32)
    return latent @ directions + 0.02 * random.standard_normal((count, 128), np.float32)


class Queries:
    """Draws requests with new seeds each time, so that no answer comes from a cache."""

    def __init__(self, points: Array, unstored: Array) -> None:
        self.points, self.unstored = points, unstored
        self.random = np.random.default_rng(0)

    def ids(self, count: int) -> Array:
        """From the upper half of the ids, since the changes delete from the lower half."""
        half = len(self.points) // 2
        return half + self.random.choice(half, count, replace=False)

    def of_each_kind(self) -> dict[str, dict[str, Any]]:
        return {
            "One id": {"positive": self.ids(1)},
            "Five ids": {"positive": self.ids(5)},
            "One vector": {"positive": [{"point": self.random.choice(self.unstored)}]},
        }

    def filtered(self) -> dict[str, Any]:
        return {"positive": self.ids(1), "where": {"lot": int(self.random.integers(LOTS))}}


def ask(client: Client, query: dict[str, Any]) -> Reply:
    """Sends one query, and checks that its page is full."""
    reply = client.call("POST", f"{PATH}/similar", as_json(**query, top=TOP))
    assert len(reply.json()["points"]) == TOP, reply.content
    return reply


def interleaved(client: Client, queries: Queries, is_done: Callable[[int], bool]) -> dict[str, list[float]]:
    """The seconds of each kind of request. The kinds take turns until `is_done` with the number of rounds."""
    seconds: dict[str, list[float]] = defaultdict(list)
    while not is_done(len(seconds["Trivial GET"])):
        reply = client.call("GET", PATH)
        reply.json()
        seconds["Trivial GET"].append(reply.seconds)
        for kind, query in queries.of_each_kind().items():
            seconds[kind].append(ask(client, query).seconds)
    return seconds


def milliseconds(seconds: list[float], *percentiles: float) -> str:
    return ", ".join(f"{1e3 * value:.2f}" for value in np.percentile(seconds, percentiles))


def gauges(server: Server) -> dict[str, float]:
    text = server.call("GET", "/metrics").content.decode()
    return {name: float(value) for name, value in re.findall(r"^depthrank_(\w+) (\S+)$", text, re.MULTILINE)}


def wait_until_idle(server: Server) -> None:
    last_busy = time.monotonic()
    while time.monotonic() - last_busy < QUIET_SECONDS:
        load = gauges(server)
        if load["jobs_running"] + load["jobs_queued"] > 0:
            last_busy = time.monotonic()
        time.sleep(0.05)


@dataclass
class Memory:
    reserved_bytes: float
    resident_bytes: float

    @staticmethod
    def of(server: Server) -> "Memory":
        return Memory(gauges(server)["memory_reserved_bytes"], 1e6 * server.megabytes("VmRSS"))

    def per_point_beyond(self, other: "Memory", count: int) -> str:
        reserved, resident = self.reserved_bytes - other.reserved_bytes, self.resident_bytes - other.resident_bytes
        return f"{reserved / count:.0f}, {resident / count:.0f}"


def measure_baseline(binary: Path, body: Body, column: Column) -> Memory:
    """Times the `PUT` of another binary, and returns the memory in which it holds the dataset after a restart."""
    with tempfile.TemporaryDirectory() as store:
        with Server("--store", store, binary=str(binary.resolve())) as server:
            reply = server.call("PUT", PATH, body)
            reply.json()
            column["PUT of the baseline, s"] = f"{reply.seconds:.2f}"
        with Server("--store", store, binary=str(binary.resolve())) as server:
            server.call("GET", PATH).json()
            wait_until_idle(server)
            return Memory.of(server)


def measure_put(server: Server, body: Body, queries: Queries, column: Column) -> None:
    """The first query waits for the graph, and one by a vector needs its index too."""
    with closing(Client(server.port)) as client:
        reply = client.call("PUT", PATH, body)
        # The background search soon starts to reserve memory, so this cannot wait for the allocator to settle.
        without_graph = Memory.of(server)
        reply.json()
        column["PUT, s"] = f"{reply.seconds:.2f}"
        column["Then until the graph is ready, s"] = f"{ask(client, queries.of_each_kind()['One vector']).seconds:.2f}"
    wait_until_idle(server)
    added = Memory.of(server).per_point_beyond(without_graph, len(queries.points))
    column["Bytes a point since the PUT: reserved, resident"] = added


def measure_restart(client: Client, queries: Queries, column: Column) -> None:
    reply = client.call("GET", PATH)
    reply.json()
    column["After a restart: load, s"] = f"{reply.seconds:.2f}"
    first = queries.of_each_kind()
    seconds = [ask(client, first[kind]).seconds for kind in ("One id", "One vector")]
    column["Then the first query by an id, and by a vector, s"] = ", ".join(f"{value:.2f}" for value in seconds)


def measure_idle(client: Client, queries: Queries, count: int, batches: Array, column: Column) -> None:
    for kind, seconds in interleaved(client, queries, lambda rounds: rounds >= count).items():
        column[f"{kind}: median, p99, ms"] = milliseconds(seconds, 50, 99)
    seconds = [ask(client, queries.filtered()).seconds for _ in range(max(1, count // 10))]
    column["One id, filter of 0.1%: median, p99, ms"] = milliseconds(seconds, 50, 99)

    seconds = []
    for ids in batches:
        body = as_json(queries=[{"positive": [id]} for id in ids.tolist()], top=TOP)
        reply = client.call("POST", f"{PATH}/similar", body)
        assert [len(result["points"]) for result in reply.json()["results"]] == [TOP] * len(ids)
        seconds.append(reply.seconds)
    column[f"Batch of {BATCH_SIZE} ids, ms"] = milliseconds(seconds, 50)


def make_changes(port: int, new_points: Array) -> float:
    """Adds a point and deletes an old one in turn, on a fixed schedule. Returns the changes made per second."""
    started = time.monotonic()

    def change(number: int) -> None:
        time.sleep(max(0, started + number / CHANGES_PER_SECOND - time.monotonic()))
        index = number // 2
        if number % 2 == 0:
            assert call(port, "POST", f"{PATH}/points", arrays(points=new_points[index, None])).json()["added"] == 1
        else:
            assert call(port, "POST", f"{PATH}/points/delete", as_json(ids=[index])).json()["deleted"] == 1

    with ThreadPoolExecutor(WRITERS) as pool:
        list(pool.map(change, range(2 * len(new_points))))
    return 2 * len(new_points) / (time.monotonic() - started)


def measure_changing(server: Server, client: Client, queries: Queries, new_points: Array, column: Column) -> None:
    # Another process, so that the writers do not hold the interpreter lock while a query is being timed.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        # The process has started and imported its modules once it has run a task.
        pool.submit(time.monotonic).result()
        rate = pool.submit(make_changes, server.port, new_points)
        by_kind = interleaved(client, queries, lambda _: rate.done())
    folds = server.log.read_text().count("folded")
    column["Changes a second, folds finished"] = f"{rate.result():.0f}, {folds}"
    for kind, seconds in by_kind.items():
        column[f"{kind} during changes: median, p99, maximum, ms"] = milliseconds(seconds, 50, 99, 100)


def measure_peers(points: Array, batches: Array, column: Column) -> None:
    index = similar_peers.hnsw_index(points)
    seconds, recall = similar_peers.hnsw_batch(index, points, batches)
    column[f"Faiss HNSW: batch of {BATCH_SIZE}, ms"] = f"{1e3 * seconds:.2f} at recall {recall:.3f}"
    column["igraph: one seed, ms"] = f"{1e3 * similar_peers.igraph_seconds(index, points):.0f}"


def measure(size: int, count: int, added_count: int, baseline: Path | None, with_peers: bool) -> Column:
    points, unstored, new_points = np.split(embeddings(size + count + added_count), [size, size + count])
    metadata = json.dumps([{"lot": id % LOTS} for id in range(size)]).encode()
    body = multipart(points=npy(points), metadata=metadata)
    queries = Queries(points, unstored)
    batches = np.array([queries.ids(BATCH_SIZE) for _ in range(BATCHES)])

    column: Column = {}
    baseline_memory = measure_baseline(baseline, body, column) if baseline else None
    with tempfile.TemporaryDirectory() as store:
        with Server("--store", store) as server:
            measure_put(server, body, queries, column)
        with Server("--store", store) as server, closing(Client(server.port)) as client:
            measure_restart(client, queries, column)
            wait_until_idle(server)
            if baseline_memory:
                added = Memory.of(server).per_point_beyond(baseline_memory, size)
                column["Bytes a point beyond the baseline, both restarted: reserved, resident"] = added
            measure_idle(client, queries, count, batches, column)
            measure_changing(server, client, queries, new_points, column)
    if with_peers:
        measure_peers(points, batches, column)
    return column


def latency(sizes: list[int], queries: int, seconds: float, baseline: Path | None, with_peers: bool) -> None:
    added_count = max(1, round(seconds * CHANGES_PER_SECOND / 2))
    # The filter must match a page besides the seed, and the deletions must not reach the seeds.
    min_size = max((TOP + 1) * LOTS, 2 * added_count)
    if min(sizes) < min_size:
        raise SystemExit(f"every size must be at least {min_size}")
    columns = [measure(size, queries, added_count, baseline, with_peers) for size in sizes]
    header("Top 10", *(f"{size:,} × 128" for size in sizes))
    for title in columns[0]:
        row(title, *(column[title] for column in columns))
