"""Requests, their retries, and their answers."""

import json
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import numpy as np
import urllib3

from ._body import Body, plain
from ._errors import DepthRankError, DepthRankWarning
from ._progress import ProgressBar


class Transport:
    def __init__(self, url: str, api_key: str | None, progress: bool | None, patience: float) -> None:
        self.url = url.rstrip("/") if "://" in url else f"http://{url.rstrip('/')}"
        self.headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
        self.progress, self.patience = progress, patience
        self.pool = urllib3.PoolManager(maxsize=8, retries=False, timeout=urllib3.Timeout(connect=10, read=660))

    def call(
        self,
        method: str,
        path: str,
        body: Body | None = None,
        query: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> dict[str, Any]:
        """A busy server is asked again when it says, for `patience` seconds in all."""
        given = {name: as_text(value) for name, value in (query or {}).items() if value is not None}
        target = self.url + path + (f"?{urlencode(given)}" if given else "")
        deadline = time.monotonic() + self.patience
        while True:
            answer, wait = self._attempt(method, target, body, headers or {})
            if wait is None:
                break
            if time.monotonic() + wait > deadline or answer["status"] != 429:
                raise DepthRankError(answer["code"], answer["detail"], answer["status"], answer.get("options", ()))
            time.sleep(wait)
        for warning in answer.get("warnings", []):
            warn(warning["code"], warning["message"])
        return answer

    def _attempt(
        self, method: str, target: str, body: Body | None, more: Mapping[str, str]
    ) -> tuple[dict[str, Any], float | None]:
        """The answer, or a problem with the seconds to wait."""
        bar = ProgressBar(self.progress)
        headers = {**self.headers, "Accept": "text/event-stream" if bar.is_wanted else "application/json", **more}
        if body:
            headers |= {"Content-Type": body.content_type, "Content-Length": str(sum(map(len, body.pieces)))}
        pieces: Any = body and body.pieces
        response = None
        try:
            response = self.pool.request(method, target, body=pieces, headers=headers, preload_content=False)
            if response.headers.get("Content-Type", "").startswith("text/event-stream"):
                answer, is_problem = outcome(response, bar)
            elif "Accept" in more and response.status < 300:
                answer, is_problem = file_answer(response, more["Accept"]), False
            else:
                answer, is_problem = parse(response.status, response.read()), response.status >= 300
            response.release_conn()
        except BaseException as error:
            # Closing the connection is what stops the server's work.
            if response:
                response.close()
            if isinstance(error, urllib3.exceptions.HTTPError | OSError):
                raise DepthRankError("unreachable", f"{self.url} did not answer: {error}") from error
            raise
        finally:
            bar.clear()
        return answer, retry_after(response) if is_problem else None


def as_text(value: object) -> str:
    if isinstance(value, Mapping):
        return json.dumps(value, default=plain)
    return str(value).lower() if isinstance(value, bool | np.bool_) else str(value)


def retry_after(response: urllib3.BaseHTTPResponse) -> float:
    with suppress(urllib3.exceptions.InvalidHeader):
        return max(urllib3.Retry().parse_retry_after(response.headers.get("Retry-After", "1")), 0.05)
    return 1.0


def parse(status: int, content: bytes) -> dict[str, Any]:
    """What a proxy says in its own way becomes a problem too."""
    with suppress(ValueError):
        answer = json.loads(content or b"{}")
        if isinstance(answer, dict) and (status < 300 or {"code", "detail", "status"} <= answer.keys()):
            return answer
    detail = f"the answer is not depthrank's: {status} {content[:200]!r}"
    if status < 300:
        raise DepthRankError("unreachable", detail, status)
    return {"code": "busy" if status == 429 else "unreachable", "detail": detail, "status": status}


def file_answer(response: urllib3.BaseHTTPResponse, media_type: str) -> dict[str, Any]:
    """A file as `content`. Of its warnings, only the codes are sent."""
    if not response.headers.get("Content-Type", "").startswith(media_type):
        raise DepthRankError("unreachable", f"the server did not answer with {media_type}", response.status)
    codes = response.headers.get("Depthrank-Warnings", "").replace(",", " ").split()
    listed = [{"code": code, "message": f"the answer has the warning {code}"} for code in codes]
    return {"content": response.read(), "warnings": listed}


def lines(response: urllib3.BaseHTTPResponse) -> Iterator[bytes]:
    pieces: list[bytes] = []
    for chunk in response.stream(1 << 20):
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
