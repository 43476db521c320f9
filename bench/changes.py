"""Changes to stored datasets: `bench/run changes [speed|drift|kills]`."""

import http.client
import json
import sys
import tempfile
import threading
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from . import data
from .server import Body, Client, Server, arrays, as_json

PATH = "/v1/datasets/d"
KILLS = 2000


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


def drift() -> None:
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


State = dict[int, tuple[int, int]] | None
"""Each id's label, and the number that its vector is filled with."""


def next_change(state: State, number: int, random: np.random.Generator) -> tuple[str, str, Body | None, State]:
    """A method, a route, a body, and what it leaves."""
    kind = random.choice(["put", "drop", "add", "replace", "relabel", "delete"], p=[0.08, 0.04, 0.22, 0.22, 0.22, 0.22])
    if state and kind == "drop":
        return "DELETE", "", None, None
    is_whole = not state or len(state) < 6 or kind == "put"
    ids = list(range(20 * number, 20 * number + (20 if is_whole else 3)))
    if state and not is_whole and kind != "add":
        ids = random.choice(list(state), 3, replace=False).tolist()
        if kind == "delete":
            return "POST", "/points/delete", as_json(ids=ids), {id: own for id, own in state.items() if id not in ids}
        if kind == "relabel":
            return (
                "POST",
                "/points",
                as_json(ids=ids, labels=[number] * 3),
                state | {id: (number, state[id][1]) for id in ids},
            )
    # Wide, so that writing takes much of the time.
    body = arrays(points=np.full((len(ids), 8000), float(number)), ids=ids, labels=[number] * len(ids))
    rows = dict.fromkeys(ids, (number, number))
    return ("PUT", "", body, rows) if is_whole or not state else ("POST", "/points", body, state | rows)


def stored(client: Client) -> State:
    reply = client.call("POST", f"{PATH}/rank", vectors=10**6)
    if reply.status == 404:
        return None
    # Only a vector's first number is parsed.
    parts = reply.content.split(b'"vector":[')
    short = parts[0] + b"".join(b'"vector":' + part.split(b",", 1)[0] + part.split(b"]", 1)[1] for part in parts[1:])
    return {
        point["id"]: (own["label"], int(point["vector"]))
        for own in json.loads(short)["rankings"]
        for point in own["points"]
    }


def kills() -> None:
    random, interrupted, acknowledged, number = np.random.default_rng(0), 0, 0, 0
    # What was last acknowledged, and what was under way.
    possible: list[State] = [None]
    with tempfile.TemporaryDirectory() as store:
        for _ in range(KILLS + 1):
            interrupted += any(Path(store).glob("*#*"))
            with Server("--store", store) as server, closing(Client(server.port)) as client:
                state = stored(client)
                assert state in possible and {path.name for path in Path(store).iterdir()} <= {"d.depthrank"}
                killer = None
                with suppress(OSError, http.client.HTTPException):
                    while True:
                        number += 1
                        method, route, body, wanted = next_change(state, number, random)
                        possible = [state, wanted]
                        reply = client.call(method, PATH + route, body)
                        assert reply.status < 300
                        state, acknowledged = wanted, acknowledged + 1
                        # By the time of the first change, so that on any machine the kill falls within the next ones.
                        if killer is None:
                            killer = threading.Timer(random.uniform(0, 1.5 * reply.seconds), server.process.kill)
                            killer.start()
    print(f"{KILLS} kills, {interrupted} inside a file's write; {acknowledged} changes acknowledged, all kept whole")


def main() -> None:
    parts = {"speed": speed, "drift": drift, "kills": kills}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
