"""Starts the release binary on loopback, and talks to it."""

import http.client
import io
import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode

import numpy as np
from numpy.typing import ArrayLike, NDArray

ROOT = Path(__file__).resolve().parent.parent
BINARY = os.environ.get("DEPTHRANK_BINARY", str(ROOT / "target/release/depthrank"))

Array = NDArray[Any]


@dataclass
class Body:
    content: bytes
    content_type: str
    headers: Mapping[str, str] = field(default_factory=dict)
    """Any other headers of the request."""


def npy(array: ArrayLike) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.asarray(array))
    return buffer.getvalue()


def multipart(**parts: bytes) -> Body:
    boundary = "depthrank-3f9c1b7e5a2d4c68"
    pieces = []
    for name, content in parts.items():
        head = f'--{boundary}\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n'
        pieces += [head.encode(), content, b"\r\n"]
    return Body(b"".join([*pieces, f"--{boundary}--\r\n".encode()]), f"multipart/form-data; boundary={boundary}")


def arrays(**parts: ArrayLike | None) -> Body:
    """A multipart body of .npy files."""
    return multipart(**{name: npy(array) for name, array in parts.items() if array is not None})


def as_json(**fields: Any) -> Body:
    return Body(json.dumps(fields, separators=(",", ":"), default=np.ndarray.tolist).encode(), "application/json")


@dataclass
class Reply:
    status: int
    content: bytes
    seconds: float
    """From the first byte sent to the last byte received."""
    steps: dict[str, float]
    """The server's seconds on each step."""
    etag: str

    def json(self) -> Any:
        if self.status >= 300:
            raise RuntimeError(f"{self.status}: {self.content[:500]!r}")
        return json.loads(self.content)


class Client:
    """One kept-alive connection."""

    def __init__(self, port: int, timeout: float = 900) -> None:
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=timeout)

    def send(self, method: str, path: str, body: Body | None = None, **query: Any) -> None:
        headers = {"Content-Type": body.content_type, **body.headers} if body else {}
        self.connection.request(method, f"{path}?{urlencode(query)}", body.content if body else None, headers)

    def call(self, method: str, path: str, body: Body | None = None, **query: Any) -> Reply:
        started = time.perf_counter()
        self.send(method, path, body, **query)
        response = self.connection.getresponse()
        content = response.read()
        seconds = time.perf_counter() - started
        steps = re.findall(r"(\w+);dur=([\d.]+)", response.getheader("server-timing", ""))
        step_seconds = {step: float(ms) / 1e3 for step, ms in steps}
        return Reply(response.status, content, seconds, step_seconds, response.getheader("etag", ""))

    def close(self) -> None:
        self.connection.close()


def call(port: int, method: str, path: str, body: Body | None = None, **query: Any) -> Reply:
    with closing(Client(port)) as client:
        return client.call(method, path, body, **query)


class Server:
    def __init__(
        self, *flags: object, binary: str = BINARY, wrapper: Sequence[str] = (), env: Mapping[str, str] | None = None
    ) -> None:
        self.folder = tempfile.TemporaryDirectory()
        self.log = Path(self.folder.name) / "log"
        command = [*wrapper, binary, "serve", "--bind", "127.0.0.1:0", *map(str, flags)]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                command, stderr=log, cwd=self.folder.name, env={**os.environ, **(env or {})}
            )
        for _ in range(2000):
            if found := re.search(r"listening on http://[\d.]+:(\d+)\D", self.log.read_text()):
                self.port = int(found[1])
                self.url = f"http://127.0.0.1:{self.port}"
                return
            time.sleep(0.005)
        self.process.kill()
        raise RuntimeError(f"the server did not start: {self.log.read_text()}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        self.folder.cleanup()

    def call(self, method: str, path: str, body: Body | None = None, **query: Any) -> Reply:
        return call(self.port, method, path, body, **query)

    def rank(self, body: Body, **query: Any) -> Reply:
        return self.call("POST", "/v1/rank", body, **query)

    def megabytes(self, field: str = "VmHWM") -> float:
        """Resident memory: its peak, or with `VmRSS` what it is now."""
        return resident_megabytes(self.process.pid, field)


def resident_megabytes(pid: int, field: str = "VmHWM") -> float:
    line = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e6


def by_row(ranking: Mapping[str, Any], count: int, field: str = "score") -> Array:
    """A field of a ranking's points, in input order; NaN for points that it does not list."""
    values = np.full(count, np.nan)
    values[[point["id"] for point in ranking["points"]]] = [point[field] for point in ranking["points"]]
    return values
