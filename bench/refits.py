"""What reads cost while a dataset changes: `bench/run refits [shares|million|agreement|readers|many]`."""

import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from . import data
from .server import Array, Body, Client, Server, arrays, as_json, multipart, npy
from .speed import row

PATH = "/v1/datasets/d"
REPEATS = 15
READERS = 6
WRITES_PER_SECOND = 100
MAX_AGE_SECONDS = 5


def classes(count: int, dimensions: int, class_count: int) -> tuple[Array, Array]:
    """Gaussian classes that overlap."""
    random = np.random.default_rng(0)
    labels = random.integers(0, class_count, count)
    centres = 0.5 * random.standard_normal((class_count, dimensions), np.float32)
    return centres[labels] + random.standard_normal((count, dimensions), np.float32), labels


def with_metadata(points: Array, labels: Array) -> Body:
    metadata = json.dumps([{"lot": index % 100} for index in range(len(points))]).encode()
    return multipart(points=npy(points), labels=npy(labels), metadata=metadata)


def wait_for_graph(server: Server) -> None:
    while "stored the neighbour graph" not in server.log.read_text():
        time.sleep(0.1)


def change_costs(count: int, dimensions: int, class_count: int, repeats: int) -> None:
    """The time of the next `medians` after each kind of change, as a share of a `PUT` and its first medians."""
    points, labels = classes(count + 2 * repeats, dimensions, class_count)
    spare, stored_ids = iter(range(count, len(points))), itertools.count()
    with Server() as server, closing(Client(server.port)) as client:

        def medians(**query: Any) -> float:
            reply = client.call("GET", f"{PATH}/medians", **query)
            assert reply.status == 200, reply.content
            return reply.seconds

        def add() -> tuple[str, Body]:
            index = next(spare)
            return "/points", arrays(points=points[[index]], labels=labels[[index]])

        def delete() -> tuple[str, Body]:
            return "/points/delete", as_json(ids=[next(stored_ids)])

        def set_metadata() -> tuple[str, Body]:
            return "/points", as_json(ids=[next(stored_ids)], metadata=[{"lot": 0}])

        whole = client.call("PUT", PATH, with_metadata(points[:count], labels[:count])).seconds + medians()
        wait_for_graph(server)
        print(f"{count:,} × {dimensions} in {class_count} classes: a PUT and its first medians take {whole:.2f} s")
        row("The next medians after", "Median, ms", "Share", "Mean share")
        cases: list[tuple[str, Callable[[], tuple[str, Body]], dict[str, int]]] = [
            ("Adding a point", add, {}),
            ("Deleting a point", delete, {}),
            ("A change of metadata", set_metadata, {}),
            ("Adding, with max_age", add, {"max_age": 60}),
            ("Deleting, with max_age", delete, {"max_age": 60}),
        ]
        for name, change, query in cases:
            times = []
            for _ in range(repeats):
                route, body = change()
                client.call("POST", PATH + route, body).json()
                times.append(medians(**query))
                medians()
            typical = float(np.median(times))
            row(name, f"{1e3 * typical:.1f}", f"{typical / whole:.4f}", f"{np.mean(times) / whole:.4f}")


def shares() -> None:
    change_costs(100_000, 96, 40, REPEATS)


def million() -> None:
    change_costs(1_000_000, 3, 1, 3)


def agreement() -> None:
    """The smallest rank correlation of a class with a fresh `PUT`, after a series of small changes and reads."""
    images, image_labels = data.fashion()
    for name, (points, labels) in (
        ("Gaussian classes", classes(100_000, 96, 40)),
        ("Fashion-MNIST", (images, image_labels)),
    ):
        with Server() as server, closing(Client(server.port)) as client:
            count = len(points) - REPEATS
            client.call("PUT", PATH, arrays(points=points[:count], labels=labels[:count])).json()
            for index in range(REPEATS):
                added = [count + index]
                client.call("POST", f"{PATH}/points", arrays(points=points[added], labels=labels[added])).json()
                client.call("POST", f"{PATH}/points/delete", as_json(ids=[index])).json()
                client.call("GET", f"{PATH}/medians").json()
            client.call("PUT", f"{PATH}2", arrays(points=points[REPEATS:], labels=labels[REPEATS:])).json()
            answers = [client.call("POST", f"{path}/rank", order="input", top=0).json() for path in (PATH, f"{PATH}2")]
        changed, fresh = (np.array(answer["rows"]["depth"]) for answer in answers)
        members = [labels[REPEATS:] == label for label in np.unique(labels)]
        row(name, f"{min(spearmanr(changed[own], fresh[own]).statistic for own in members):.5f}")


def paced(rate: float, seconds: float) -> Iterator[int]:
    started = time.perf_counter()
    for step in range(int(rate * seconds)):
        time.sleep(max(0, started + step / rate - time.perf_counter()))
        yield step


def readers(seconds: float = 20) -> None:
    """Six clients each ask for medians with `max_age` 50 times a second: alone, and during adds and deletes."""
    count = 100_000
    points, labels = classes(count + int(WRITES_PER_SECOND * seconds), 96, 40)
    with Server() as server, ThreadPoolExecutor(READERS + 1) as pool:
        server.call("PUT", PATH, with_metadata(points[:count], labels[:count])).json()
        server.call("GET", f"{PATH}/medians").json()
        wait_for_graph(server)

        def read(duration: float) -> list[float]:
            with closing(Client(server.port)) as client:
                replies = [client.call("GET", f"{PATH}/medians", max_age=MAX_AGE_SECONDS) for _ in paced(50, duration)]
            assert all(reply.status == 200 for reply in replies)
            return [reply.seconds for reply in replies]

        def write() -> None:
            with closing(Client(server.port)) as client:
                for step in paced(WRITES_PER_SECOND, seconds):
                    added = arrays(points=points[[count + step]], labels=labels[[count + step]])
                    route, body = ("/points", added) if step % 2 else ("/points/delete", as_json(ids=[step]))
                    client.call("POST", PATH + route, body).json()

        idle = np.concatenate(list(pool.map(read, [seconds / 2] * READERS)))
        writing = pool.submit(write)
        busy = np.concatenate(list(pool.map(read, [seconds] * READERS)))
        writing.result()
    row("Latency, ms", "Median", "99th percentile", "Maximum")
    for name, times in (("Idle", idle), ("Under writes", busy)):
        row(name, *(f"{1e3 * value:.1f}" for value in np.quantile(times, [0.5, 0.99, 1])))


def many(count: int = 10_000, limit_megabytes: int = 50) -> None:
    """The peak memory with many small datasets that are each asked a few questions."""
    random = np.random.default_rng(0)
    with Server("--max-memory-bytes", limit_megabytes * 10**6) as server, closing(Client(server.port)) as client:
        client.call("PUT", PATH, with_metadata(random.random((10, 2)), np.arange(10) % 2)).json()
        idle = server.megabytes()
        for index in range(count):
            client.call("PUT", f"{PATH}{index}", with_metadata(random.random((10, 2)), np.arange(10) % 2)).json()
            for question in range(index % 3):
                where = json.dumps({"lot": list(range(question, 500))})
                client.call("GET", f"{PATH}{index}/medians", where=where).json()
        used = server.megabytes() - idle
        print(f"{count:,} datasets: a peak of {used:.0f} MB above the idle {idle:.0f}, of {limit_megabytes} allowed")


def main() -> None:
    parts: dict[str, Callable[[], None]] = {part.__name__: part for part in (shares, million, agreement, readers, many)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
