"""Builds the real Dockerfile and runs both compose files: `bench/run deployment`. Needs root and Docker."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from .server import ROOT, Body, Reply, as_json, call

DIGITS = Body((ROOT / "examples/digits.csv").read_bytes(), "text/csv")
COMPOSE = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]


class Stack:
    def __init__(self, files: list[str], variables: dict[str, str]) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.command = [*COMPOSE, "--project-name", "depthrank-test", *(f"--file={file}" for file in files)]
        self.variables = {
            "PATH": os.environ["PATH"],
            "DEPTHRANK_PUBLISH": f"127.0.0.1:{self.port}",
            **variables,
        }

    def compose(self, *arguments: str) -> str:
        return subprocess.check_output([*self.command, *arguments], cwd=ROOT, env=self.variables, text=True)

    def call(self, method: str, path: str, body: Body | None = None) -> Reply:
        return call(self.port, method, path, body)

    def start(self) -> None:
        self.compose("up", "--detach")
        wait_until(lambda: self.call("GET", "/v1/datasets").status == 200)


@contextmanager
def running(files: list[str], **variables: str) -> Iterator[Stack]:
    stack = Stack(files, variables)
    try:
        stack.start()
        yield stack
    finally:
        stack.compose("down", "--volumes")


def wait_until(holds: Callable[[], bool], seconds: int = 60) -> None:
    for _ in range(2 * seconds):
        try:
            if holds():
                return
        except OSError:
            pass
        time.sleep(0.5)
    raise TimeoutError


def docker(*arguments: str) -> str:
    return subprocess.check_output(["docker", *arguments], text=True).strip()


def as_the_readme_says() -> None:
    """Word for word and with no variable set, so it takes port 8080 and the checkout's own project."""
    command, nothing = [*COMPOSE, "up", "--build"], {"PATH": os.environ["PATH"]}
    with subprocess.Popen(command, cwd=ROOT, env=nothing) as compose:
        try:
            wait_until(lambda: compose.poll() is not None or call(8080, "GET", "/readyz").status == 200, 3600)
            assert len(call(8080, "POST", "/v1/rank", DIGITS).json()["rankings"]) == 10
        finally:
            subprocess.run([*COMPOSE, "down"], cwd=ROOT, env=nothing, check=True)
    print(f"`{' '.join(command)}` ranks the example.")


def single() -> None:
    with running(["docker-compose.yml"]) as stack:
        assert len(stack.call("POST", "/v1/rank", DIGITS).json()["rankings"]) == 10
        version = stack.call("PUT", "/v1/datasets/digits", DIGITS).json()["version"]
        container = stack.compose("ps", "-q").strip()
        wait_until(lambda: docker("inspect", "--format={{.State.Health.Status}}", container) == "healthy")
        assert docker("exec", container, "id", "-u") == "10001"
        stack.compose("stop")
        assert docker("inspect", "--format={{.State.ExitCode}}", container) == "0"
        stack.compose("down")
        stack.start()
        assert stack.call("GET", "/v1/datasets/digits").json()["version"] == version
    print(
        "One service: ranks the example, is healthy, is not root, stops cleanly, and keeps datasets over down and up."
    )


def version_of(count: int) -> Body:
    """A version's label says how many points it has."""
    return as_json(points=np.random.default_rng(count).normal(size=(count, 8)), labels=[count] * count)


def read_version(stack: Stack) -> int:
    answer = stack.call("POST", "/v1/datasets/shared/rank", as_json(top=1)).json()
    assert answer["rankings"][0]["label"] == answer["graph"]["points"]
    return int(answer["graph"]["points"])


def replicas(stack: Stack) -> None:
    # nginx takes the replicas in turn, so a few requests in a row reach both.
    for count in range(50, 55):
        stack.call("PUT", "/v1/datasets/shared", version_of(count)).json()
        assert [read_version(stack) for _ in range(6)] == [count] * 6
    stack.call("DELETE", "/v1/datasets/shared")
    assert [stack.call("GET", "/v1/datasets/shared").status for _ in range(6)] == [404] * 6
    with ThreadPoolExecutor(5) as pool:
        for _ in range(10):
            list(pool.map(lambda count: stack.call("PUT", "/v1/datasets/shared", version_of(count)).json(), [60, 70]))
            assert {read_version(stack) for _ in range(6)} in ({60}, {70})
        print("Replicas: see each other's replacements and deletions at once; of two PUTs one wins whole.")

        end = time.monotonic() + 15

        def read_on() -> int:
            reads = 0
            while time.monotonic() < end:
                assert read_version(stack) in (60, 70)
                reads += 1
            return reads

        def put(count: int) -> bool:
            time.sleep(0.05)
            return stack.call("PUT", f"/v1/datasets/d{count}", version_of(count)).status < 300

        def write_on() -> list[int]:
            return [count for count in range(20, 220) if time.monotonic() < end and put(count)]

        def add_on() -> int:
            added = 0
            while time.monotonic() < end:
                added += stack.call("POST", "/v1/datasets/growing/points", version_of(3)).json()["added"]
            return added

        stack.call("PUT", "/v1/datasets/growing", version_of(3)).json()
        readers, adders = ([pool.submit(work) for _ in range(2)] for work in (read_on, add_on))
        writer = pool.submit(write_on)
        time.sleep(4)
        docker("kill", stack.compose("ps", "-q", "depthrank").split()[0])
        reads, written = sum(reader.result() for reader in readers), writer.result()
    assert all(stack.call("GET", f"/v1/datasets/d{count}").json()["graph"]["points"] == count for count in written)
    print(f"One replica killed under load: {reads} reads, none failed; all {len(written)} acknowledged datasets whole.")
    added = sum(adder.result() for adder in adders)
    assert stack.call("GET", "/v1/datasets/growing").json()["graph"]["points"] == 3 + added
    print(f"Meanwhile {added} points were added, by two callers at once: none lost, and none counted twice.")

    for cut, mend in [("stop", "start"), ("pause", "unpause")]:
        stack.compose(cut, "bucket")
        refusal = stack.call("GET", "/v1/datasets/shared/medians")
        assert (refusal.status, stack.call("PUT", "/v1/datasets/new", DIGITS).status) == (503, 503)
        assert stack.call("POST", "/v1/rank", DIGITS).status == 200
        stack.compose(mend, "bucket")
        wait_until(lambda: stack.call("GET", "/v1/datasets/shared/medians").status == 200)
        print(f"Bucket {cut}: 503 after {refusal.seconds:.1f} s while /v1/rank works; recovers by itself.")


def main() -> None:
    subprocess.run(ROOT / "deploy/stand-ins", check=True)
    as_the_readme_says()
    single()
    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1"}
    files = ["deploy/docker-compose.replicas.yml", "deploy/docker-compose.test-bucket.yml"]
    with running(
        files, DEPTHRANK_STORE="s3://datasets/a/b", AWS_ENDPOINT="http://bucket:9000", AWS_ALLOW_HTTP="true", **keys
    ) as stack:
        replicas(stack)


if __name__ == "__main__":
    main()
