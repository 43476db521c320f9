"""How well one request uses the cores: `bench/run cores [solve|serial]`."""

import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from . import data
from .server import BINARY, Body, arrays, call
from .speed import RUNS, measure, row

WORK: dict[str, Callable[[], data.Labelled]] = {
    "1,000,000 × 3": lambda: data.gaussian(10**6, 3),
    "1,000,000 × 128 in 100 classes": lambda: data.clustered(10**6),
    "The same without labels": lambda: (data.clustered(10**6)[0], None),
}
STEPS = ["parse", "prepare", "sample", "index", "route", "search", "link", "solve", "write"]


def solve() -> None:
    """One teleport distribution, on one thread and on two. They take turns, as the machine's own speed drifts."""
    for name in ("1,000,000 × 3", "The same without labels"):
        body = arrays(points=WORK[name]()[0])
        runs = [[measure(body, 1, threads, k=10, top=11).reply for threads in (1, 2)] for _ in range(RUNS)]
        one, two = (statistics.median(reply.steps["solve"] for reply in replies) for replies in zip(*runs, strict=True))
        assert len({str(reply.json()["rankings"]) for replies in runs for reply in replies}) == 1
        print(f"{name}: {one:.2f} s on one thread, {two:.2f} s on two, **{one / two:.2f}×**")


def busy_seconds(pid: int) -> float:
    """The time that a process's threads have spent on a core, or ready for one."""
    threads = (path.read_text().split() for path in Path(f"/proc/{pid}/task").glob("*/schedstat"))
    return sum(int(running) + int(waiting) for running, waiting, _ in threads) / 1e9


def step_times(body: Body, **options: Any) -> dict[str, tuple[float, float]]:
    """The elapsed and the busy seconds of each step on two threads. The server's trace says when each begins."""
    marks: list[tuple[str, float, float]] = []
    command = [BINARY, "serve", "--bind", "127.0.0.1:0", "--threads", "2"]
    environment = {"RUST_LOG": "info,depthrank::util::control=trace"}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True) as server,
    ):

        def follow(log: Iterable[str]) -> None:
            for line in log:
                step = re.search(r'step="(\w+)"', line)
                marks.append((step[1] if step else "", time.perf_counter(), busy_seconds(server.pid)))
                if "answered" in line:
                    return

        try:
            assert server.stderr
            port = int(server.stderr.readline().rsplit(":", 1)[1])
            follower = threading.Thread(target=follow, args=[server.stderr])
            follower.start()
            call(port, "POST", "/v1/rank", body, **options).json()
            follower.join()
        finally:
            server.kill()
    times: dict[str, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    for (step, began, busy_before), (_, ended, busy_after) in zip(marks, marks[1:], strict=False):
        times[step] = (times[step][0] + ended - began, times[step][1] + busy_after - busy_before)
    return times


def serial() -> None:
    """On two threads, elapsed = serial + parallel / 2 and busy = serial + parallel, so serial = 2 · elapsed − busy."""

    def share(elapsed: float, busy: float) -> str:
        return f"{min(max(2 * elapsed - busy, 0) / busy, 1):.0%} of {busy:.2f}" if busy >= 0.01 else ""

    row("Serial share of core-seconds", *STEPS, "Total")
    row(*["---"] * (len(STEPS) + 2))
    for name, load in WORK.items():
        points, labels = load()
        body = arrays(points=points, labels=labels)
        for title, options in (("k = 10", {"k": 10}), ("default", {})):
            times = step_times(body, top=11, **options)
            total = map(sum, zip(*times.values(), strict=True))
            row(f"{name}, {title}", *(share(*times[step]) for step in STEPS), share(*total))


def main() -> None:
    parts = {part.__name__: part for part in (solve, serial)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
