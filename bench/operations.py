"""How the server holds up: `bench/run operations [latency|fairness|throughput|keys|scaling|schema|soak]`."""

import gzip
import json
import os
import re
import secrets
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from . import data
from .server import BINARY, ROOT, Array, Body, Client, Server, arrays, as_json
from .speed import measure, row


def normal(*shape: int) -> Array:
    return np.random.default_rng(0).standard_normal(shape)


def percentiles(seconds: list[float]) -> str:
    return "p50 {:.1f} ms, p99 {:.1f} ms ({} requests)".format(*np.percentile(seconds, [50, 99]) * 1e3, len(seconds))


def latency() -> None:
    """Small requests beside a large one, and how soon abandoned work stops."""
    images, labels = data.fashion()
    large, small = arrays(points=images, labels=labels), as_json(points=normal(150, 4))
    with Server() as server, ThreadPoolExecutor(1) as pool, closing(Client(server.port)) as client:
        running, health, ranking = pool.submit(lambda: [server.rank(large) for _ in range(2)]), [], []
        while not running.done():
            health.append(client.call("GET", "/healthz").seconds)
            ranking.append(client.call("POST", "/v1/rank", small).seconds)
            time.sleep(0.02)
        print(f"/healthz: {percentiles(health)}\n150 points: {percentiles(ranking)}")

        stops = []
        for search, wait in [("auto", 0.2), ("auto", 0.9), ("auto", 2), ("exact", 2), ("hnsw", 4)]:
            with closing(Client(server.port)) as leaver:
                leaver.send("POST", "/v1/rank", large, search=search)
                time.sleep(wait)
            left = time.perf_counter()
            while b"jobs_running 0" not in client.call("GET", "/metrics").content and time.perf_counter() < left + 60:
                time.sleep(0.005)
            stops.append(time.perf_counter() - left)
        print(f"Abandoned work stopped within {max(stops):.2f} s")


@contextmanager
def under_load(server: Server, clients: int, body: Body, **query: object) -> Iterator[None]:
    """So many clients send a request again and again."""
    is_over = threading.Event()

    def repeat() -> None:
        while not is_over.is_set():
            server.rank(body, top=1, **query)

    with ThreadPoolExecutor(max(clients, 1)) as pool:
        running = [pool.submit(repeat) for _ in range(clients)]
        time.sleep(1)
        try:
            yield
        finally:
            is_over.set()
        for client in running:
            client.result()


def fairness() -> None:
    """The median and the longest of 50 times, in ms, for little work beside each kind of load."""
    stored = as_json(points=normal(1100, 4))
    requests = {
        "1,100 points": ("/v1/rank", stored),
        "Scoring 400": ("/v1/datasets/d/score", as_json(points=normal(400, 4) + 0.1)),
        "Adding one": ("/v1/datasets/d/points", as_json(points=normal(1, 4) + 0.1)),
    }
    blank_lines = Body(gzip.compress(b"a,b\n1,2\n" + b"\n" * 10**8 + b"3,4\n"), "text/csv")
    loads: dict[str, tuple[int, Body, dict[str, object]]] = {
        "Idle": (0, stored, {}),
        "2 layouts": (2, arrays(points=normal(40_000, 8)), {"layout": "true"}),
        "8 layouts": (8, arrays(points=normal(10_000, 8)), {"layout": "true"}),
        "2 large uploads": (2, arrays(points=normal(300_000, 6)), {}),
        "4 packed files of blank lines": (4, blank_lines, {}),
    }
    row("", *requests)
    for name, (clients, body, query) in loads.items():
        with Server() as server, closing(Client(server.port)) as client:
            client.call("PUT", "/v1/datasets/d", stored).json()
            times: dict[str, list[float]] = {what: [] for what in requests}
            with under_load(server, clients, body, **query):
                for what, (path, small) in list(requests.items()) * 50:
                    reply = client.call("POST", path, small)
                    assert reply.status == 200
                    times[what].append(1e3 * reply.seconds)
                    time.sleep(0.02)
        row(name, *(f"{np.median(own):.0f}, {max(own):.0f}" for own in times.values()))


def throughput() -> None:
    images = as_json(points=data.fashion()[0])
    seconds = measure(images, top=1).reply.steps["parse"]
    megabytes = len(images.content) / 1e6
    print(f"Fashion-MNIST as JSON: {megabytes:.0f} MB read at {megabytes / seconds:.0f} MB/s")

    # `DEPTHRANK_OTHER_BINARY` names another build. They take turns, as the machine's own speed drifts.
    binaries = [BINARY, *filter(None, [os.environ.get("DEPTHRANK_OTHER_BINARY")])]
    for options in ({}, {"k": 10}):
        body = as_json(points=normal(1000, 32), **options)
        rates = np.median([[answers_a_second(binary, body) for binary in binaries] for _ in range(5)], axis=0)
        print(f"1,000 × 32 as JSON with {options or 'no options'}, 8 clients: {rates.round()} a second")


def answers_a_second(binary: str, body: Body) -> float:
    with Server(binary=binary) as server, ThreadPoolExecutor(8) as pool:

        def run(_: int) -> None:
            with closing(Client(server.port)) as client:
                assert all(client.call("POST", "/v1/rank", body).status == 200 for _ in range(100))

        started = time.perf_counter()
        list(pool.map(run, range(8)))
        return 800 / (time.perf_counter() - started)


def keys(count: int = 1000, rounds: int = 40, max_ratio: float = 1.05) -> None:
    """The time of a trivial request with `count` keys, as a multiple of its time on a server without keys."""
    entries = [
        {"name": f"app-{number}", "key": secrets.token_hex(32), "access": "read", "datasets": [f"shop{number}-*", "d"]}
        for number in range(count)
    ]
    requests = {
        "Ranking three points": ("POST", "/v1/rank", "[[0], [1], [3]]"),
        "Describing a dataset": ("GET", "/v1/datasets/d", ""),
    }
    with tempfile.TemporaryDirectory() as name:
        file, script, store = (Path(name) / part for part in ("keys.json", "request.lua", "store"))
        file.write_text(json.dumps(entries))
        with Server("--store", store) as plain, Server("--store", store, "--api-keys", file) as keyed:
            plain.call("PUT", "/v1/datasets/d", as_json(points=normal(3, 1))).json()
            assert keyed.call("GET", "/v1/datasets/d").status == 401
            ratios = {}
            for what, (method, path, body) in requests.items():
                script.write_text(f'wrk.method = "{method}"\nwrk.body = "{body}"\n')
                options = ["--script", str(script), "--header", f"Authorization: Bearer {entries[-1]['key']}"]
                times: dict[Server, list[float]] = {plain: [], keyed: []}
                # They take turns, and in turn go first, as the machine's own speed drifts.
                for server in [plain, keyed, keyed, plain] * (rounds // 2):
                    times[server].append(seconds_per_request(server.url + path, options))
                low, ratios[what], high = np.percentile(np.divide(times[keyed], times[plain]), [25, 50, 75])
                print(
                    f"{what}: {1e6 * np.median(times[plain]):.0f} µs without keys, and {ratios[what]:.3f} times that "
                    f"with {count} (median of {rounds} pairs of runs, quartiles {low:.3f} and {high:.3f})"
                )
    assert max(ratios.values()) <= max_ratio


def seconds_per_request(url: str, options: list[str]) -> float:
    """The reciprocal of the throughput that eight connections get in one second."""
    command = ["wrk", "--threads", "1", "--connections", "8", "--duration", "1", *options, url]
    report = subprocess.check_output(command, text=True)
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    return 1 / float(re.findall(r"Requests/sec:\s*(\S+)", report)[0])


def scaling() -> None:
    """Reading and answering at ten times the rows, columns and classes."""

    def table(points: Array, labels: Array) -> Body:
        lines = (",".join(map(str, point)) + f",c{label}" for point, label in zip(points.tolist(), labels, strict=True))
        return Body("\n".join(lines).encode(), "text/csv")

    forms: dict[str, Callable[[Array, Array], Body]] = {
        "JSON": lambda points, labels: as_json(points=points, labels=labels),
        "CSV": table,
        ".npy": lambda points, labels: arrays(points=points, labels=labels),
    }
    for name, write in forms.items():
        costs = []
        for rows, columns, classes in [(20_000, 20, 20), (200_000, 20, 20), (20_000, 200, 20), (20_000, 20, 200)]:
            # Ten distinct points make the graph trivial, which leaves reading and answering.
            points = normal(10, columns).round(6)[np.arange(rows) % 10]
            measured = measure(write(points, np.arange(rows) % classes), k=10)
            costs.append((measured.reply.seconds, measured.megabytes))
        row(
            name,
            *(
                f"{seconds / costs[0][0]:.1f}× time, {megabytes / costs[0][1]:.1f}× memory"
                for seconds, megabytes in costs[1:]
            ),
        )


def schema() -> None:
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    with Server() as server:
        server.call("PUT", "/v1/datasets/flowers", as_json(points=normal(30, 2), labels=["a", "b"] * 15)).json()
        command = [str(Path(sys.executable).with_name("schemathesis")), "run", str(ROOT / "openapi/openapi.json")]
        options = [
            "--url",
            server.url,
            "--checks",
            checks,
            "--max-examples",
            "60",
            "--seed",
            "1",
            "--phases",
            "examples,coverage,fuzzing",
        ]
        subprocess.run(
            [*command, *options], cwd=server.folder.name, env={**os.environ, "no_proxy": "127.0.0.1"}, check=True
        )


@contextmanager
def memory_cap(limit: int) -> Iterator[list[str]]:
    """A command prefix that runs a program in a new control group, which the kernel holds to `limit`. Needs root."""
    groups = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    parent, file = (f"memory{groups['memory']}", "memory.limit_in_bytes") if "memory" in groups else ("", "memory.max")
    group = Path("/sys/fs/cgroup") / parent / f"depthrank-soak-{os.getpid()}"
    group.mkdir()
    try:
        (group / file).write_text(str(limit))
        yield ["sh", "-c", f'echo $$ > {group}/cgroup.procs && exec "$@"', "sh"]
    finally:
        group.rmdir()


def soak(seconds: float = 600) -> None:
    """Each lane has two workers and a queue of two; four times as many clients never stop asking."""
    images, labels = data.fashion()
    small = [
        as_json(points=normal(150, 4)),
        as_json(points=normal(1000, 32)),
        Body((ROOT / "examples/digits.csv").read_bytes(), "text/csv"),
    ]
    large = [
        arrays(points=images[:30_000], labels=labels[:30_000]),
        arrays(points=(images[:40_000] / 255).astype(np.float32), labels=labels[:40_000]),
        arrays(points=normal(300_000, 3)),
        as_json(points=normal(20_000, 16)),
        arrays(points=normal(100_000, 2)),
    ]
    with Server() as idle:
        expected = {id(body): idle.rank(body, top=20, bottom=20).json()["rankings"] for body in small + large}

    with memory_cap(2 * 10**9) as wrapper, Server("--threads", 2, "--max-queue", 2, wrapper=wrapper) as server:
        end = time.monotonic() + seconds

        def client(number: int) -> Counter[object]:
            random, outcomes, bodies = np.random.default_rng(number), Counter[object](), large if number % 2 else small
            while time.monotonic() < end:
                body = bodies[random.integers(len(bodies))]
                if random.random() < 0.15:
                    with closing(Client(server.port)) as leaver:
                        leaver.send("POST", "/v1/rank", body)
                        time.sleep(random.random())
                    outcomes["left"] += 1
                    continue
                reply = server.rank(body, top=20, bottom=20)
                is_wrong = reply.status == 200 and json.loads(reply.content)["rankings"] != expected[id(body)]
                outcomes["wrong" if is_wrong else reply.status] += 1
                time.sleep(1 if reply.status == 429 else 0.3)
            return outcomes

        with ThreadPoolExecutor(32) as pool:
            clients, memory = [pool.submit(client, number) for number in range(32)], []
            while time.monotonic() < end:
                memory.append(server.megabytes("VmRSS"))
                time.sleep(0.5)
            outcomes = sum((client.result() for client in clients), Counter[object]())
        fifths = [f"{part.max():.0f}" for part in np.array_split(np.array(memory), 5)]
        print(f"{dict(outcomes)}; most MB in each fifth of the run: {fifths}; peak {server.megabytes():.0f}")
        assert set(outcomes) == {200, 429, "left"}


def main() -> None:
    parts: dict[str, Callable[[], None]] = {
        part.__name__: part for part in (latency, fairness, throughput, keys, scaling, schema, soak)
    }
    for name in sys.argv[1:] or parts:
        print(f"\n{name}", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
