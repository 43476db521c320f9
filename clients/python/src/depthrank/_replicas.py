"""Several servers, of which any may be lost."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from ._client import Client
from ._errors import DepthRankError
from ._problems import is_transient

T = TypeVar("T")
ROUNDS = 3


@dataclass(frozen=True)
class Replicas:
    urls: Sequence[str]
    api_key: str | None

    def _call(self, url: str, work: Callable[[Client], T]) -> T:
        with Client(url, self.api_key, progress=False) as client:
            return work(client)

    def any(self, first: int, work: Callable[[Client], T]) -> T:
        """On the replica with this number, or else on the next that answers."""
        *attempts, last = range(first, first + ROUNDS * len(self.urls))
        for attempt in attempts:
            try:
                return self._call(self.urls[attempt % len(self.urls)], work)
            except DepthRankError as error:
                if not is_transient(error):
                    raise
            time.sleep((attempt - first + 1) // len(self.urls) * 0.5)
        return self._call(self.urls[last % len(self.urls)], work)

    def all(self, work: Callable[[Client], object]) -> None:
        """On each that answers, and on at least one."""
        done = 0
        for url in self.urls:
            with suppress(DepthRankError):
                self._call(url, work)
                done += 1
        if not done:
            self.any(0, work)

    def forget(self, name: str) -> None:
        for url in self.urls:
            with suppress(DepthRankError):
                self._call(url, lambda client: client.dataset(name).delete())
