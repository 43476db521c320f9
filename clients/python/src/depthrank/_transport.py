"""Requests, their retries, and their answers."""

import json
import sys
import time
import warnings
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import numpy as np
import urllib3

from ._body import Body, plain
from ._errors import DepthRankError, DepthRankWarning
from ._jobs import PREFERENCE, Job
from ._problems import as_error, parse
from ._progress import ProgressBar

CHUNK_BYTES = 1 << 20
TIMEOUT = urllib3.Timeout(connect=10, read=660)


class Transport:
    """A busy server is asked again when it says, for `patience` seconds in all."""

    def __init__(self, url: str, api_key: str | None, progress: bool | None, patience: float, jobs: bool) -> None:
        self.url = url.rstrip("/") if "://" in url else f"http://{url.rstrip('/')}"
        self.headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
        self.progress, self.patience = progress, patience
        self.preference = PREFERENCE if jobs else {}
        self.pool = urllib3.PoolManager(maxsize=8, retries=False)

    def call(
        self,
        method: str,
        path: str,
        body: Body | None = None,
        query: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
        file_type: str | None = None,
    ) -> dict[str, Any]:
        """The JSON answer, or the `content` of a file of the media type `file_type`. Warnings become Python's."""
        deadline = time.monotonic() + self.patience
        while True:
            bar = ProgressBar(self.progress)
            # A server without jobs ignores the preference, and reports its progress as events.
            accept = file_type or ("text/event-stream" if bar.is_wanted else "application/json")
            try:
                with self._request(method, path, query, body, {**(headers or {}), "Accept": accept}, bar) as response:
                    if media_type_of(response) == "text/event-stream":
                        answer, is_problem = outcome(response, bar)
                    elif file_type and response.status < 300:
                        answer, is_problem = file_answer(response, file_type), False
                    else:
                        answer, is_problem = parse(response.status, response.read()), response.status >= 300
            finally:
                bar.clear()
            if not is_problem:
                break
            wait_or_raise(answer, response, deadline)
        for warning in answer.get("warnings", []):
            warn(warning["code"], warning["message"])
        return answer

    def download(
        self, path: str, media_type: str, query: Mapping[str, Any] | None = None
    ) -> Generator[bytes, None, None]:
        """The chunks of an answer that is a file. One that is incomplete, or of another type, is an error."""
        deadline = time.monotonic() + self.patience
        while True:
            with self._request("GET", path, query, None, {"Accept": media_type}, ProgressBar(False)) as response:
                if response.status < 300:
                    check_download(response, media_type)
                    yield from response.stream(CHUNK_BYTES)
                    return
                problem = parse(response.status, response.read())
            wait_or_raise(problem, response, deadline)

    @contextmanager
    def _request(
        self,
        method: str,
        path: str,
        query: Mapping[str, Any] | None,
        body: Body | None,
        headers: Mapping[str, str],
        bar: ProgressBar,
    ) -> Iterator[urllib3.BaseHTTPResponse]:
        """One attempt at a request. If it becomes a job, the response is the job's result."""
        given = {name: as_text(value) for name, value in (query or {}).items() if value is not None}
        target = path + (f"?{urlencode(given)}" if given else "")
        with self._exchange(method, target, body=body, more={**headers, **self.preference}) as response:
            if response.status != 202:
                yield response
                return
            job = Job(self._exchange, parse(response.status, response.read()))
        with job.result(bar) as response:
            yield response

    @contextmanager
    def _exchange(
        self,
        method: str,
        target: str,
        timeout: urllib3.Timeout | None = None,
        body: Body | None = None,
        more: Mapping[str, str] | None = None,
    ) -> Iterator[urllib3.BaseHTTPResponse]:
        """Sends one HTTP request. The caller reads the response."""
        headers = {**self.headers, **(more or {})}
        if body:
            headers |= {"Content-Type": body.content_type, "Content-Length": str(sum(map(len, body.pieces)))}
        pieces: Any = body and body.pieces
        response = None
        try:
            response = self.pool.request(
                method,
                self.url + target,
                body=pieces,
                headers=headers,
                preload_content=False,
                timeout=timeout or TIMEOUT,
            )
            yield response
            response.release_conn()
        except BaseException as error:
            # Closing the connection is what stops the server's work.
            if response:
                response.close()
            if isinstance(error, urllib3.exceptions.HTTPError | OSError):
                raise DepthRankError("unreachable", f"{self.url} did not answer: {error}") from error
            raise


def wait_or_raise(problem: dict[str, Any], response: urllib3.BaseHTTPResponse, deadline: float) -> None:
    """Returns when a busy server may be asked again, if that is before the deadline. Any other problem is raised."""
    wait = retry_after(response)
    if problem["status"] != 429 or time.monotonic() + wait > deadline:
        raise as_error(problem)
    time.sleep(wait)


def media_type_of(response: urllib3.BaseHTTPResponse) -> str:
    return response.headers.get("Content-Type", "").partition(";")[0].strip()


def check_download(response: urllib3.BaseHTTPResponse, media_type: str) -> None:
    if media_type_of(response) != media_type:
        detail = f"the answer is not depthrank's: its type is {media_type_of(response)!r}, not {media_type!r}"
        raise DepthRankError("unreachable", detail, response.status)
    if "Depthrank-Next" in response.headers:
        advice = "raise its --max-answer-points, select fewer with `where`, or page through `points(vectors=True)`"
        raise DepthRankError("too_large", f"the server does not list this many points in one file; {advice}")


def as_text(value: object) -> str:
    if isinstance(value, Mapping):
        return json.dumps(value, default=plain)
    return str(value).lower() if isinstance(value, bool | np.bool_) else str(value)


def retry_after(response: urllib3.BaseHTTPResponse) -> float:
    with suppress(urllib3.exceptions.InvalidHeader):
        return max(urllib3.Retry().parse_retry_after(response.headers.get("Retry-After", "1")), 0.05)
    return 1.0


def file_answer(response: urllib3.BaseHTTPResponse, media_type: str) -> dict[str, Any]:
    """A file as `content`. Of its warnings, only the codes are sent."""
    check_download(response, media_type)
    codes = response.headers.get("Depthrank-Warnings", "").replace(",", " ").split()
    listed = [{"code": code, "message": f"the answer has the warning {code}"} for code in codes]
    return {"content": response.read(), "warnings": listed}


def lines(response: urllib3.BaseHTTPResponse) -> Iterator[bytes]:
    pieces: list[bytes] = []
    for chunk in response.stream(CHUNK_BYTES):
        rest, *others = chunk.split(b"\n")
        pieces.append(rest)
        for other in others:
            yield b"".join(pieces)
            pieces = [other]


def outcome(response: urllib3.BaseHTTPResponse, bar: ProgressBar) -> tuple[dict[str, Any], bool]:
    event, last = b"", None
    for line in lines(response):
        if line.startswith(b"event: "):
            event = line[7:]
        elif line.startswith(b"data: ") and event == b"progress":
            bar.update(**json.loads(line[6:]))
        elif line.startswith(b"data: "):
            last = json.loads(line[6:]), event == b"error"
    if last is None:
        raise ConnectionError("the answer broke off")
    return last


def warn(code: str, message: str) -> None:
    warnings.warn(DepthRankWarning(code, message), stacklevel=callers_level())


def callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
        frame, level = frame.f_back, level + 1
    return level
