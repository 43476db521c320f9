"""Runs the compose files: `bench/run deployment [readme|single|replicas|jobs|keys]`.

It builds the real Dockerfile, unless DEPTHRANK_IMAGE names a ready image. Needs root, Docker and SeaweedFS's `weed`.
"""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import depthrank

from .server import ROOT, Body, Reply, arrays, as_json, call

DIGITS = Body((ROOT / "examples/digits.csv").read_bytes(), "text/csv")
NO_BODY = Body(b"", "application/json")
COMPOSE = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
READY_IMAGE = os.environ.get("DEPTHRANK_IMAGE")
KEYS_COMPOSE_FILE = "deploy/docker-compose.keys.yml"
PROXY_TIMEOUT_SECONDS = 2
# An exact search among this many points takes about 20 seconds on two cores.
SLOW_SHAPE = (150_000, 64)


class Stack:
    """A compose project. Its key file, if it uses one, has a single key at first."""

    def __init__(self, files: list[str], folder: Path, variables: dict[str, str]) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.command = [*COMPOSE, "--project-name", "depthrank-test", *(f"--file={file}" for file in files)]
        self.variables = {
            "PATH": os.environ["PATH"],
            "DEPTHRANK_IMAGE": READY_IMAGE or "depthrank",
            "DEPTHRANK_PUBLISH": f"127.0.0.1:{self.port}",
            "DEPTHRANK_KEYS_FOLDER": str(folder),
            **variables,
        }
        self.folder, self.key = folder, secrets.token_hex(32)
        self.write_keys(self.key)

    def compose(self, *arguments: str) -> str:
        return subprocess.check_output([*self.command, *arguments], cwd=ROOT, env=self.variables, text=True)

    def containers(self) -> list[str]:
        return self.compose("ps", "-q", "depthrank").split()

    def call(self, method: str, path: str, body: Body = NO_BODY, key: str | None = None, **query: Any) -> Reply:
        headers = {**body.headers, "Authorization": f"Bearer {key or self.key}"}
        return call(self.port, method, path, replace(body, headers=headers), **query)

    def start(self) -> None:
        self.compose("up", "--detach")
        wait_until(lambda: self.call("GET", "/v1/datasets").status == 200)

    def write_keys(self, *keys: str) -> None:
        staged = self.folder / "keys.new"
        staged.write_text(json.dumps([{"name": "app", "key": key, "access": "write"} for key in keys]))
        staged.chmod(0o644)
        staged.replace(self.folder / "keys.json")

    def reload_keys(self, *keys: str) -> None:
        """Returns once every replica accepts exactly these keys."""
        self.write_keys(*keys)
        for container in self.containers():
            reload_keys_of(container)


def reload_keys_of(container: str) -> None:
    before = log_of(container).count("reloaded the API keys")
    docker("exec", container, "sh", "-c", "kill -HUP 1")
    wait_until(lambda: log_of(container).count("reloaded the API keys") > before)


@contextmanager
def running(files: list[str], **variables: str) -> Iterator[Stack]:
    with tempfile.TemporaryDirectory() as folder:
        # The containers' user is not the folder's owner.
        Path(folder).chmod(0o755)
        stack = Stack(files, Path(folder), variables)
        try:
            stack.start()
            yield stack
        finally:
            stack.compose("down", "--volumes")


@contextmanager
def running_replicas(*more_files: str, **variables: str) -> Iterator[Stack]:
    weed = shutil.which("weed") or sys.exit("SeaweedFS's `weed` is not on the PATH; conda-forge has it as seaweedfs")
    files = ["deploy/docker-compose.replicas.yml", "deploy/docker-compose.test-bucket.yml", *more_files]
    variables |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1"}
    variables |= {"AWS_ENDPOINT": "http://bucket:9000", "AWS_ALLOW_HTTP": "true", "WEED": os.path.realpath(weed)}
    with running(files, DEPTHRANK_STORE="s3://datasets/a/b", **variables) as stack:
        # SeaweedFS lists a bucket before it takes uploads, and may stall one soon after its first.
        for _ in range(2):
            wait_until(lambda: stack.call("PUT", "/v1/datasets/ready", DIGITS).status < 300)
            time.sleep(0.5)
        yield stack


@contextmanager
def behind_impatient_proxy() -> Iterator[Stack]:
    """Two replicas with a key file, behind an nginx that waits `PROXY_TIMEOUT_SECONDS` for an answer."""
    usual = (ROOT / "deploy/nginx.conf").read_text()
    impatient = usual.replace("proxy_read_timeout 610s", f"proxy_read_timeout {PROXY_TIMEOUT_SECONDS}s")
    assert impatient != usual
    with tempfile.NamedTemporaryFile("w", suffix=".conf") as file:
        print(impatient, file=file, flush=True)
        with running_replicas(KEYS_COMPOSE_FILE, NGINX_CONF=file.name) as stack:
            yield stack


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


def log_of(container: str) -> str:
    return subprocess.check_output(["docker", "logs", container], stderr=subprocess.STDOUT, text=True)


def readme() -> None:
    """The README's command with no variable set, so it takes port 8080 and the checkout's own project."""
    command, nothing = [*COMPOSE, "up", "--build"], {"PATH": os.environ["PATH"]}
    with subprocess.Popen(command, cwd=ROOT, env=nothing) as compose:
        try:
            wait_until(lambda: compose.poll() is not None or call(8080, "GET", "/readyz").status == 200, 3600)
            assert len(call(8080, "POST", "/v1/rank", DIGITS).json()["rankings"]) == 10
        finally:
            subprocess.run([*COMPOSE, "down"], cwd=ROOT, env=nothing, check=True)
    print(f"`{' '.join(command)}` ranks the example.")


def single() -> None:
    with running(["docker-compose.yml", KEYS_COMPOSE_FILE]) as stack:
        assert stack.call("GET", "/v1/datasets", key="wrong").status == 401
        assert len(stack.call("POST", "/v1/rank", DIGITS).json()["rankings"]) == 10
        version = stack.call("PUT", "/v1/datasets/digits", DIGITS).json()["version"]
        [container] = stack.containers()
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


def replicas() -> None:
    with running_replicas() as stack:
        agreement_and_a_killed_replica(stack)
        unreachable_bucket(stack)


def agreement_and_a_killed_replica(stack: Stack) -> None:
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
        docker("kill", stack.containers()[0])
        reads, written = sum(reader.result() for reader in readers), writer.result()
    assert all(stack.call("GET", f"/v1/datasets/d{count}").json()["graph"]["points"] == count for count in written)
    print(f"One replica killed under load: {reads} reads, none failed; all {len(written)} acknowledged datasets whole.")
    added = sum(adder.result() for adder in adders)
    assert stack.call("GET", "/v1/datasets/growing").json()["graph"]["points"] == 3 + added
    print(f"Meanwhile {added} points were added, by two callers at once: none lost, and none counted twice.")


def unreachable_bucket(stack: Stack) -> None:
    for cut, mend in [("stop", "start"), ("pause", "unpause")]:
        stack.compose(cut, "bucket")
        refusal = stack.call("GET", "/v1/datasets/shared/medians")
        assert (refusal.status, stack.call("PUT", "/v1/datasets/new", DIGITS).status) == (503, 503)
        assert stack.call("POST", "/v1/rank", DIGITS).status == 200
        stack.compose(mend, "bucket")
        wait_until(lambda: stack.call("GET", "/v1/datasets/shared/medians").status == 200)
        print(f"Bucket {cut}: 503 after {refusal.seconds:.1f} s while /v1/rank works; recovers by itself.")


def start_job(stack: Stack, body: Body) -> str:
    """Starts a slow PUT as a job, and returns the job's id."""
    accepted = stack.call(
        "PUT", "/v1/datasets/slow", replace(body, headers={"Prefer": "respond-async"}), search="exact"
    )
    assert accepted.status == 202, accepted
    return str(accepted.json()["id"])


def wait_for_job(stack: Stack, id: str, *states: str) -> dict[str, Any]:
    """Polls through nginx, and so both replicas. A poll that fails is an error."""
    for _ in range(1200):
        job: dict[str, Any] = stack.call("GET", f"/v1/jobs/{id}").json()
        if job["status"] in states or "finished_at" in job:
            return job
        time.sleep(0.5)
    raise TimeoutError(id)


def jobs() -> None:
    points = np.random.default_rng(0).standard_normal(SLOW_SHAPE, np.float32)
    body = arrays(points=points)
    with behind_impatient_proxy() as stack:
        direct = stack.call("PUT", "/v1/datasets/direct", body, search="exact")
        assert direct.status == 504

        started = time.monotonic()
        id = start_job(stack, body)
        accepted_seconds = time.monotonic() - started
        assert wait_for_job(stack, id)["status"] == "succeeded"
        job_seconds = time.monotonic() - started
        result = stack.call("GET", f"/v1/jobs/{id}/result")
        assert (result.status, result.json()["graph"]["points"]) == (201, len(points))
        assert stack.call("GET", "/v1/datasets/direct").status == 404
        print(
            f"With a proxy timeout of {PROXY_TIMEOUT_SECONDS} s, a slow PUT gets 504 and is not stored. As a job, it "
            f"gets 202 after {accepted_seconds:.1f} s and succeeds after {job_seconds:.0f} s."
        )

        with depthrank.Client(f"http://127.0.0.1:{stack.port}", stack.key, progress=False) as client:
            started = time.monotonic()
            client.put("python", points, search="exact")
            print(f"The Python client's put succeeds after {time.monotonic() - started:.0f} s.")
        assert listed(stack, "python")["graph"]["points"] == len(points)

        id = start_job(stack, body)
        assert wait_for_job(stack, id, "running")["status"] == "running"
        [runner] = [container for container in stack.containers() if id in log_of(container)]
        docker("kill", runner)
        killed = time.monotonic()
        assert wait_for_job(stack, id)["error"]["code"] == "job_lost"
        lost_seconds = time.monotonic() - killed
        assert listed(stack, "slow")["version"] == result.json()["version"]
        assert wait_for_job(stack, start_job(stack, body))["status"] == "succeeded"
        assert listed(stack, "slow")["version"] != result.json()["version"]
        print(
            f"One replica killed during a job: no poll fails, the other reports job_lost after {lost_seconds:.0f} s, "
            "the dataset is unchanged, and the job succeeds when it is sent again."
        )


def listed(stack: Stack, name: str) -> dict[str, Any]:
    """Unlike its own route, the list describes a large dataset without loading it."""
    return next(found for found in stack.call("GET", "/v1/datasets").json()["datasets"] if found["name"] == name)


def keys(clients: int = 4, rotations: int = 3) -> None:
    with behind_impatient_proxy() as stack, ThreadPoolExecutor(clients) as pool:
        stack.call("PUT", "/v1/datasets/shared", as_json(points=np.random.default_rng(0).normal(size=(1000, 8)))).json()
        is_over = threading.Event()
        keys_in_use = [stack.key] * clients

        def load(client: int) -> Counter[int]:
            random, statuses = np.random.default_rng(client + 1), Counter[int]()
            while not is_over.is_set():
                key = keys_in_use[client] = stack.key
                route = "points" if client == 0 else "score"
                point = as_json(points=random.normal(size=(1, 8)))
                statuses[stack.call("POST", f"/v1/datasets/shared/{route}", point, key).status] += 1
            return statuses

        def rotate() -> None:
            time.sleep(3)
            old, new = stack.key, secrets.token_hex(32)
            stack.reload_keys(old, new)
            stack.key = new
            wait_until(lambda: old not in keys_in_use)
            stack.reload_keys(new)
            assert [stack.call("GET", "/v1/datasets", key=old).status for _ in range(6)] == [401] * 6
            assert not any(key in log_of(container) for key in (old, new) for container in stack.containers())

        loads = [pool.submit(load, client) for client in range(clients)]
        try:
            for _ in range(rotations):
                rotate()
        finally:
            is_over.set()
        statuses = sum((load.result() for load in loads), Counter[int]())
        assert set(statuses) == {200}, statuses
        print(f"A key rotated {rotations} times under load: none of {statuses[200]} requests failed; old keys get 401.")


def main() -> None:
    parts: dict[str, Callable[[], None]] = {part.__name__: part for part in (readme, single, replicas, jobs, keys)}
    # The README's command always builds the image.
    names = sys.argv[1:] or [name for name in parts if not (READY_IMAGE and name == "readme")]
    chosen = [parts[name] for name in names]
    needs_build = readme in chosen or not READY_IMAGE
    subprocess.run([ROOT / "deploy/stand-ins", *([] if needs_build else ["--runtime-only"])], check=True)
    if not READY_IMAGE:
        subprocess.run([*COMPOSE, "build"], cwd=ROOT, env={"PATH": os.environ["PATH"]}, check=True)
    for part in chosen:
        print(f"\n{part.__name__}", flush=True)
        part()


if __name__ == "__main__":
    main()
