"""Two replicas against a plain model, under random writes and kills: `bench/run durability [folder|bucket] [KILLS]`.

Each round sends a random write to one replica, often with a second write to the other at the same time. The write's
caller may leave, or the replicas may be killed or stopped meanwhile. Whatever was not acknowledged is sent again, as a
client would. Then every stored cell must equal the model's.
"""

import http.client
import json
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .seaweedfs import SeaweedFs, environment_for
from .server import Body, Client, Reply, Server, arrays, as_json, multipart, npy

PATH = "/v1/datasets/d"
DIMENSIONS = 3
MEMORY_LIMIT_BYTES = 8_000_000
# A request that has not succeeded by then has made no progress.
PATIENCE_SECONDS = 60
# A dataset of up to 64 rows has no log, and deletions may bring it there.
INITIAL_ROWS, MIN_ROWS, MAX_ROWS = 90, 40, 300
GROUPS = 20
# Each of these would be altered if it were read as a number.
RELEASES = ["1.10", "007", "1e3", "2.50"]
WRITE_WEIGHTS = {
    "add": 20,
    "add_table": 10,
    "add_many": 3,
    "replace": 10,
    "relabel": 10,
    "set_metadata": 10,
    "add_column": 2,
    "delete": 12,
    "delete_where": 5,
    "put": 1,
    "restore": 3,
}

Rows = dict[int, dict[str, Any]]
"""Each point by its id, as the export lists it."""


@dataclass
class Write:
    method: str
    route: str
    body: Body
    changes: Mapping[int, dict[str, Any] | None]
    """The new state of each row that it sets, or None for one that it deletes."""
    query: Mapping[str, str] = field(default_factory=dict)

    def applied_to(self, rows: Rows) -> Rows:
        return {id: row for id, row in {**rows, **self.changes}.items() if row is not None}


class Model:
    """The rows that the dataset must have, and random writes to them."""

    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.rows: Rows = {}
        self.next_id = 0
        self.snapshot: tuple[bytes, Rows] | None = None

    def draw(self) -> Write:
        kind = self.random.choices(list(WRITE_WEIGHTS), list(WRITE_WEIGHTS.values()))[0]
        if not MIN_ROWS < len(self.rows) < MAX_ROWS:
            kind = "put"
        write: Write = getattr(self, kind)()
        return write

    def new_row(self, id: int, group: int | None = None) -> dict[str, Any]:
        vector = [float(np.float32(self.random.gauss(0, 1))) for _ in range(DIMENSIONS)]
        return {"id": id, "label": self.random.randrange(3), "metadata": self.new_metadata(group), "vector": vector}

    def new_metadata(self, group: int | None = None) -> dict[str, Any]:
        return {
            "group": self.random.randrange(GROUPS) if group is None else group,
            "release": self.random.choice(RELEASES),
        }

    def new_rows(self, count: int, group: int | None = None) -> Rows:
        self.next_id += count
        return {id: self.new_row(id, group) for id in range(self.next_id - count, self.next_id)}

    def some_ids(self) -> list[int]:
        return self.random.sample(sorted(self.rows), self.random.randint(1, 3))

    def setting(self, rows: Rows, **fields: str) -> Write:
        """A change that sends the named fields of the `rows`."""
        columns = {name: [row[key] for row in rows.values()] for name, key in fields.items()}
        return Write("POST", "/points", as_json(ids=list(rows), **columns), rows)

    def upserting(self, rows: Rows) -> Write:
        return self.setting(rows, points="vector", labels="label", metadata="metadata")

    def add(self) -> Write:
        return self.upserting(self.new_rows(self.random.randint(1, 3)))

    def add_unrelated(self) -> Write:
        """No other write at the same time affects its row."""
        return self.upserting(self.new_rows(1, group=GROUPS))

    def add_many(self) -> Write:
        return self.upserting(self.new_rows(INITIAL_ROWS))

    def add_table(self) -> Write:
        rows = self.new_rows(1)
        lines = ["id,label,group,release,x,y,z"]
        for row in rows.values():
            lines.append(",".join(map(str, [row["id"], row["label"], *row["metadata"].values(), *row["vector"]])))
        query = {"id_column": "id", "label_column": "label", "columns": "x,y,z"}
        return Write("POST", "/points", Body("\n".join(lines).encode(), "text/csv"), rows, query)

    def replace(self) -> Write:
        return self.upserting({id: self.new_row(id) for id in self.some_ids()})

    def relabel(self) -> Write:
        rows = {id: self.rows[id] | {"label": (self.rows[id]["label"] + 1) % 4} for id in self.some_ids()}
        return self.setting(rows, labels="label")

    def set_metadata(self, **more: Any) -> Write:
        rows = {id: self.rows[id] | {"metadata": self.new_metadata() | more} for id in self.some_ids()}
        return self.setting(rows, metadata="metadata")

    def add_column(self) -> Write:
        return self.set_metadata(**{f"column{self.random.randrange(50)}": [self.random.random(), None, "text"]})

    def delete(self) -> Write:
        ids = self.some_ids()
        return Write("POST", "/points/delete", as_json(ids=ids), dict.fromkeys(ids))

    def delete_where(self) -> Write:
        group = self.random.choice([row["metadata"]["group"] % GROUPS for row in self.rows.values()])
        ids = [id for id, row in self.rows.items() if row["metadata"]["group"] == group]
        return Write("POST", "/points/delete", as_json(where={"group": group}), dict.fromkeys(ids))

    def put(self) -> Write:
        rows = self.new_rows(INITIAL_ROWS)
        body = multipart(
            points=npy(np.array([row["vector"] for row in rows.values()], np.float32)),
            ids=npy(list(rows)),
            labels=npy([row["label"] for row in rows.values()]),
            metadata=json.dumps([row["metadata"] for row in rows.values()]).encode(),
        )
        return Write("PUT", "", body, {**dict.fromkeys(self.rows), **rows})

    def restore(self) -> Write:
        if self.snapshot is None:
            return self.put()
        content, rows = self.snapshot
        return Write(
            "PUT", "/snapshot", Body(content, "application/octet-stream"), {**dict.fromkeys(self.rows), **rows}
        )


def call(server: Server, method: str, route: str, body: Body | None = None, **query: Any) -> Reply:
    """Repeats a request while the server is busy."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    with closing(Client(server.port, PATIENCE_SECONDS)) as client:
        while (reply := client.call(method, PATH + route, body, **query)).status == 429:
            assert time.monotonic() < deadline, f"no progress: {reply.content!r}"
            time.sleep(0.01)
    return reply


def try_to_send(server: Server, write: Write) -> bool:
    """Returns whether the write was acknowledged. A request that hangs raises TimeoutError."""
    try:
        reply = call(server, write.method, write.route, write.body, **write.query)
    except (ConnectionError, http.client.HTTPException):
        return False
    assert reply.status < 300 or b"shutting_down" in reply.content, reply.content
    return reply.status < 300


class Trial:
    def __init__(self, start: Callable[[], Server], seed: int, threads: ThreadPoolExecutor) -> None:
        self.start, self.threads = start, threads
        self.model = Model(seed)
        self.random = self.model.random
        self.replicas = [start(), start()]
        self.counts = Counter[str]()
        self.etag = ""
        # The typical time of a write, so that on any machine the disturbances fall within one.
        self.write_seconds = 0.005

    def close(self) -> None:
        for replica in self.replicas:
            replica.__exit__()

    def restart(self, index: int) -> None:
        log = self.replicas[index].log.read_text()
        assert "panicked" not in log and "could not be folded" not in log, log
        self.counts["folds"] += log.count(" folded ")
        self.replicas[index].__exit__()
        self.replicas[index] = self.start()

    def repeatable(self, write: Write) -> Write:
        """The same write, made safe to send twice."""
        if write.method == "PUT":
            headers = {"If-Match": self.etag} if self.etag else {"If-None-Match": "*"}
        else:
            headers = {"Idempotency-Key": f"{self.random.getrandbits(64):x}"}
        return replace(write, body=replace(write.body, headers=headers))

    def run_round(self) -> None:
        self.random.shuffle(self.replicas)
        writes = [self.repeatable(self.model.draw())]
        if writes[0].method == "POST" and self.random.random() < 0.5:
            writes.append(self.repeatable(self.model.add_unrelated()))
        disturbance = self.random.choices(["kill", "stop", "abandon", "none"], [60, 5, 15, 20])[0]
        acknowledged = self.send_disturbed(writes, disturbance)

        # A write that was not acknowledged has happened whole or not at all.
        possible = [self.model.rows]
        for write, is_acknowledged in zip(writes, acknowledged, strict=True):
            possible = [write.applied_to(rows) for rows in possible] + ([] if is_acknowledged else possible)
            self.model.rows = write.applied_to(self.model.rows)
        if not all(acknowledged):
            assert self.stored_rows() in possible
        for write, is_acknowledged in zip(writes, acknowledged, strict=True):
            self.counts["acknowledged at once" if is_acknowledged else "sent again"] += 1
            if not is_acknowledged:
                self.send_again(write)
        assert self.stored_rows() == self.model.rows
        self.read_something()

    def send_disturbed(self, writes: list[Write], disturbance: str) -> list[bool]:
        started = time.monotonic()
        delay = self.random.uniform(0, 2 * self.write_seconds)
        if disturbance == "abandon":
            others = [self.threads.submit(try_to_send, self.replicas[1], write) for write in writes[1:]]
            with closing(Client(self.replicas[0].port)) as client:
                client.send(writes[0].method, PATH + writes[0].route, writes[0].body, **writes[0].query)
                time.sleep(delay)
            self.counts["abandoned"] += 1
            return [False, *(other.result() for other in others)]
        sending = [self.threads.submit(try_to_send, *pair) for pair in zip(self.replicas, writes, strict=False)]
        victims = {"kill": self.random.choice([[0], [0, 1], [0, 1]]), "stop": [0], "none": []}[disturbance]
        for index in victims:
            time.sleep(delay if index == 0 else delay / 4)
            process = self.replicas[index].process
            process.kill() if disturbance == "kill" else process.terminate()
            self.counts[f"{disturbance}s"] += 1
        acknowledged = [future.result() for future in sending]
        if disturbance == "none":
            self.write_seconds = 0.8 * self.write_seconds + 0.2 * (time.monotonic() - started)
        for index in victims:
            self.replicas[index].process.wait(PATIENCE_SECONDS)
            self.restart(index)
        return acknowledged

    def send_again(self, write: Write) -> None:
        reply = call(self.random.choice(self.replicas), write.method, write.route, write.body, **write.query)
        # A failed precondition shows that the first attempt was stored, unless it only sealed the log.
        if reply.status == 412 and self.stored_rows() != self.model.rows:
            self.send_again(self.repeatable(write))
        else:
            assert reply.status < 300 or reply.status == 412, reply.content

    def stored_rows(self) -> Rows:
        reply = call(self.random.choice(self.replicas), "GET", "/points", vectors="true", limit=10 * MAX_ROWS)
        self.etag = reply.etag
        return {} if reply.status == 404 else {row["id"]: row for row in reply.json()["points"]}

    def read_something(self) -> None:
        replica = self.random.choice(self.replicas)
        rows = self.model.rows
        match self.random.choice(["medians", "stale medians", "score", "snapshot", "fill the memory", *[None] * 5]):
            case "medians":
                sizes = {
                    ranking["label"]: ranking["size"] for ranking in call(replica, "GET", "/medians").json()["rankings"]
                }
                assert sizes == Counter(row["label"] for row in rows.values())
            case "stale medians":
                rankings = call(replica, "GET", "/medians", max_age=60, top=MAX_ROWS).json()["rankings"]
                assert all(point["id"] in rows for ranking in rankings for point in ranking["points"])
            case "score":
                # Scoring makes the replica fold soon after each change.
                call(replica, "POST", "/score", arrays(points=np.zeros((1, DIMENSIONS)))).json()
            case "snapshot":
                reply = call(replica, "GET", "/snapshot")
                assert reply.status == 200, reply.content
                self.model.snapshot = reply.content, rows
                self.counts["snapshots"] += 1
            case "fill the memory":
                # Its upload evicts the dataset, whether or not it is then refused.
                with suppress(ConnectionError):
                    replica.rank(Body(bytes(int(0.7 * MEMORY_LIMIT_BYTES)), "application/x-npy"))


def run(store: object, kills: int, seed: int = 0, env: Mapping[str, str] | None = None) -> Counter[str]:
    """Raises AssertionError or TimeoutError on a lost change, an altered cell, or a request that makes no progress."""

    def start() -> Server:
        return Server("--store", store, "--max-memory-bytes", MEMORY_LIMIT_BYTES, "--threads", 1, env=env)

    with ThreadPoolExecutor(2) as threads, closing(Trial(start, seed, threads)) as trial:
        while trial.counts["kills"] < kills:
            trial.run_round()
        return trial.counts


def main() -> None:
    kind = sys.argv[1] if len(sys.argv) > 1 else "folder"
    kills = int(sys.argv[2]) if len(sys.argv) > 2 else 10_000
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if kind == "bucket":
            counts = run("s3://bucket", kills, env=environment_for(stack.enter_context(SeaweedFs(folder)).port))
        else:
            counts = run(folder, kills)
    print(f"Nothing was lost, altered or stuck: {dict(counts)}")


if __name__ == "__main__":
    main()
