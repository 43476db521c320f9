"""Follows a request that the server has turned into a background job."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import urllib3

from ._errors import DepthRankError
from ._problems import as_error, is_transient, parse
from ._progress import ProgressBar

T = TypeVar("T")

# The server answers directly if the work takes less than a second.
PREFERENCE = {"Prefer": "respond-async, wait=1"}
FIRST_POLL_SECONDS = 0.05
MAX_POLL_SECONDS = 1.0
POLL_BACKOFF = 1.5
# How long the job may be out of reach, as it is while a proxy finds another replica.
OUTAGE_SECONDS = 10.0
RETRY_SECONDS = 0.25
# This exceeds the time in which a server gives up on its store.
POLL_TIMEOUT = urllib3.Timeout(connect=10, read=30)
# For a request whose failure does no harm.
CLEANUP_TIMEOUT = urllib3.Timeout(total=3)

Exchange = Callable[[str, str, urllib3.Timeout | None], AbstractContextManager[urllib3.BaseHTTPResponse]]
"""Sends a request with a method, a path and a timeout, or the usual timeout if that is None."""


class Job:
    def __init__(self, exchange: Exchange, description: dict[str, Any]) -> None:
        if "id" not in description:
            raise DepthRankError("unreachable", "the answer is not depthrank's: 202 without a job", 202)
        # The Location header would lack any prefix that a proxy adds to the path.
        self.exchange, self.path = exchange, f"/v1/jobs/{description['id']}"

    @contextmanager
    def result(self, bar: ProgressBar) -> Iterator[urllib3.BaseHTTPResponse]:
        """Waits for the response that the request would have had, and discards the job once the caller has read it.

        An interruption cancels the job, as closing the connection cancels any other request.
        """
        try:
            description = self._wait(bar)
        except BaseException:
            self._delete(self.path)
            self._delete(f"{self.path}/result")
            raise
        error_status = description.get("error", {}).get("status")
        with ExitStack() as stack:
            stack.callback(self._delete, f"{self.path}/result")
            yield despite_outage(lambda: stack.enter_context(self._fetch(error_status)))

    def _wait(self, bar: ProgressBar) -> dict[str, Any]:
        """Returns the description of the finished job."""
        pause = FIRST_POLL_SECONDS
        while True:
            time.sleep(pause)
            description = despite_outage(self._describe)
            if description.get("status") not in ("queued", "running"):
                return description
            bar.update(description["stage"], description["progress"])
            pause = min(pause * POLL_BACKOFF, MAX_POLL_SECONDS)

    def _describe(self) -> dict[str, Any]:
        with self.exchange("GET", self.path, POLL_TIMEOUT) as response:
            answer = parse(response.status, response.read())
        if response.status >= 300:
            raise as_error(answer)
        return answer

    @contextmanager
    def _fetch(self, error_status: int | None) -> Iterator[urllib3.BaseHTTPResponse]:
        """The job's own error, which has `error_status`, is its result. Any other is a failure to fetch that."""
        with self.exchange("GET", f"{self.path}/result", None) as response:
            if response.status >= 300 and response.status != error_status:
                raise as_error(parse(response.status, response.read()))
            yield response

    def _delete(self, path: str) -> None:
        """A job that stays behind expires by itself, so a failure is ignored."""
        with suppress(DepthRankError), self.exchange("DELETE", path, CLEANUP_TIMEOUT) as response:
            response.read()


def despite_outage(attempt: Callable[[], T]) -> T:
    """Repeats an attempt after a transient error, for `OUTAGE_SECONDS` from the first one."""
    deadline = None
    while True:
        try:
            return attempt()
        except DepthRankError as error:
            deadline = deadline or time.monotonic() + OUTAGE_SECONDS
            if not is_transient(error) or time.monotonic() >= deadline:
                raise
        time.sleep(RETRY_SECONDS)
