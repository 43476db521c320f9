"""Changes to stored datasets: `bench/run changes [speed|single|slices|replicas|recall]`."""

import itertools
import json
import os
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from . import data
from .seaweedfs import SeaweedFs, environment_for
from .server import Array, Body, Client, Server, arrays, as_json, multipart, npy
from .speed import row
from .tables import table

PATH = "/v1/datasets/d"


def speed() -> None:
    """Fashion-MNIST's last images, a hundred at a time."""
    images, labels = data.fashion()
    for name, options in (("default", {}), ("k = 10", {"k": 10})):
        with Server() as server, closing(Client(server.port)) as client:

            def and_medians(client: Client, method: str, route: str, rows: slice, **query: Any) -> float:
                reply = client.call(method, PATH + route, arrays(points=images[rows], labels=labels[rows]), **query)
                reply.json()
                return reply.seconds + client.call("GET", f"{PATH}/medians").seconds

            whole = np.median([and_medians(client, "PUT", "", slice(69_700), **options) for _ in range(3)])
            added = np.median(
                [and_medians(client, "POST", "/points", slice(at, at + 100)) for at in (69_700, 69_800, 69_900)]
            )
            print(f"{name}: adding 100 takes {added:.2f} s and a PUT {whole:.2f} s, with medians: {added / whole:.2f}×")
            first = client.call("GET", f"{PATH}/points/0").seconds
            pairs = [
                [client.call("GET", PATH + end).seconds for end in (f"/points/{id}", "/medians")] for id in range(999)
            ]
            look_up, medians = np.median(pairs, axis=0) * 1e3
            print(f"  a look-up {look_up:.2f} ms after {first:.1f} s for the first; medians {medians:.2f} ms")


def single() -> None:
    """One point at a time, in a table of 20 columns."""
    row("Stored", "PUT, s", "Adding one and scoring one, ms", "Share", "Changes a second", "With 16 clients")
    for count in (200_000, 1_000_000):
        cells = table(count + 10_000)
        new = iter(cells[count:, None])
        with Server() as server, closing(Client(server.port)) as client, ThreadPoolExecutor(16) as pool:
            put = client.call("PUT", PATH, arrays(points=cells[:count])).seconds

            def add_and_score(client: Client = client, new: Iterator[Array] = new) -> float:
                body = arrays(points=next(new))
                replies = [
                    client.call("POST", f"{PATH}/points", body),
                    client.call("POST", f"{PATH}/score", body, nearest=1),
                ]
                assert replies[1].json()["points"][0]["nearest"][0]["distance"] == 0
                return sum(reply.seconds for reply in replies)

            def add(bodies: list[Body], port: int = server.port) -> None:
                with closing(Client(port)) as own:
                    assert all(own.call("POST", f"{PATH}/points", body).status == 200 for body in bodies)

            pair = float(np.median([add_and_score() for _ in range(200)]))
            rates = []
            for clients in (1, 16):
                shares = [[arrays(points=next(new)) for _ in range(3200 // clients)] for _ in range(clients)]
                started = time.perf_counter()
                list(pool.map(add, shares))
                rates.append(f"{3200 / (time.perf_counter() - started):.0f}")
        row(f"{count:,}", f"{put:.1f}", f"{1e3 * pair:.1f}", f"1/{put / pair:.0f}", *rates)
    with tempfile.TemporaryFile() as file:

        def append() -> None:
            os.write(file.fileno(), bytes(1000))
            os.fdatasync(file.fileno())

        seconds = timeit.timeit(append, number=500)
    print(f"The disk syncs {500 / seconds:.0f} appends a second")


def slices() -> None:
    """A slice's rank correlation with a fresh upload of its rows and metadata, and its share of that upload's time."""
    images, labels = data.fashion()
    cells = table(200_000)
    random = np.random.default_rng(0)
    for name, points, groups in (
        ("Fashion-MNIST", images, labels),
        ("A table", cells, random.integers(0, 10, len(cells))),
    ):
        lots = random.integers(0, 100, len(points))
        metadata = [{"lot": int(lot), "group": int(group)} for lot, group in zip(lots, groups, strict=True)]
        questions: dict[str, tuple[Array, dict[str, str]]] = {
            "1% left out": (lots >= 1, {"where": '{"lot": {"min": 1}}'}),
            "a random half": (lots >= 50, {"where": '{"lot": {"min": 50}}'}),
            "one group": (groups == 3, {"where": '{"group": 3}'}),
            "by group": (lots >= 0, {"group_by": "group"}),
        }
        with Server() as server:
            server.call("PUT", PATH, multipart(points=npy(points), metadata=json.dumps(metadata).encode())).json()
            for question, (chosen, query) in questions.items():
                parts = {
                    "points": npy(points[chosen]),
                    "metadata": json.dumps([*itertools.compress(metadata, chosen)]).encode(),
                }
                body = multipart(**parts, **({"labels": npy(groups)} if "group_by" in query else {}))
                stored = server.call("POST", f"{PATH}/rank", None, order="input", top=0, **query)
                fresh = server.rank(body, order="input", top=0)
                correlation = spearmanr(*(reply.json()["rows"]["depth"] for reply in (stored, fresh))).statistic
                # Each asks for another `top`, so that no answer is a kept one.
                shares = [
                    server.call("GET", f"{PATH}/medians", None, top=top, **query).seconds
                    / server.rank(body, top=top).seconds
                    for top in (1, 2, 3)
                ]
                row(f"{name}, {question}", f"{correlation:.4f}", f"{np.median(shares):.2f}")


def replicas() -> None:
    """Two replicas on SeaweedFS take turns with each client's changes for a minute and a half, and fold as they go."""
    with tempfile.TemporaryDirectory() as folder, SeaweedFs(Path(folder)) as bucket, ThreadPoolExecutor(8) as pool:
        start = partial(Server, "--store", "s3://bucket", env=environment_for(bucket.port))
        with start() as one, start() as other:
            one.call("PUT", PATH, arrays(points=table(20_000))).json()
            end = time.monotonic() + 90

            def client(number: int) -> list[int]:
                ids = []
                for id in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(10**6 * (number + 1))):
                    writer, reader = (one, other) if id % 2 else (other, one)
                    body = arrays(points=np.random.default_rng(id).random((1, 20)), ids=[id])
                    assert writer.call("POST", f"{PATH}/points", body).json()["added"] == 1
                    assert (
                        reader.call("POST", f"{PATH}/score", body, nearest=1).json()["points"][0]["nearest"][0]["id"]
                        == id
                    )
                    ids.append(id)
                return ids

            added = [id for own in pool.map(client, range(8)) for id in own]
            folds = sum(server.log.read_text().count("folded") for server in (one, other))
        with start() as later:
            listed = later.call("GET", f"{PATH}/points", limit=10**6).json()["points"]
        assert [point["id"] for point in listed] == [*range(20_000), *added]
    print(f"{len(added)} changes and {folds} folds; each was seen at once by the other replica, and none was lost")


def recall_after_changes() -> None:
    """The recall on 12,000 images, halved in size, before and after 1,000 changes of up to ten points."""
    images = data.fashion()[0].reshape(-1, 28, 28)[:, ::2, ::2].reshape(-1, 196)
    random, held, fresh = np.random.default_rng(0), {id: id for id in range(12_000)}, 12_000
    with Server() as server, closing(Client(server.port)) as client:

        def recall() -> float:
            ids, points = list(held), images[list(held.values())]
            rows = random.choice(len(ids), 500, replace=False)
            lists = [server.call("GET", f"{PATH}/points/{ids[row]}").json()["neighbors"] for row in rows]
            found = np.array([[neighbor["distance"] for neighbor in own] for own in lists])
            return float(np.mean(found**2 <= data.exact_reach2(points, rows)[:, None] * (1 + 1e-9)))

        client.call("PUT", PATH, arrays(points=images[:12_000])).json()
        before = recall()
        client.close()
        for step in range(1000):
            count = int(random.integers(1, 11))
            ids = (
                list(range(fresh, fresh + count)) if step % 3 == 0 else random.choice(list(held), count, False).tolist()
            )
            if step % 3 == 2:
                client.call("POST", f"{PATH}/points/delete", as_json(ids=ids)).json()
                held = {id: image for id, image in held.items() if id not in ids}
            else:
                client.call("POST", f"{PATH}/points", arrays(points=images[fresh : fresh + count], ids=ids)).json()
                held |= zip(ids, range(fresh, fresh + count), strict=True)
                fresh += count
        print(f"Recall {before:.4f} before, and {recall():.4f} after 1,000 changes")


def main() -> None:
    parts = {part.__name__: part for part in (speed, single, slices, replicas)} | {"recall": recall_after_changes}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
