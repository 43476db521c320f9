"""A progress bar that shows only on long work."""

import sys
import time

PATIENCE = 1.0
WIDTH = 30


class ProgressBar:
    def __init__(self, is_wanted: bool | None) -> None:
        is_watched = "ipykernel" in sys.modules or sys.stderr is not None and sys.stderr.isatty()
        self.is_wanted = is_watched if is_wanted is None else is_wanted
        self.started, self.is_shown = time.monotonic(), False

    def update(self, stage: str, fraction: float) -> None:
        seconds = time.monotonic() - self.started
        if self.is_wanted and seconds >= PATIENCE:
            self.is_shown = True
            bar = "#" * round(fraction * WIDTH)
            print(f"\r{stage:>5} [{bar:<{WIDTH}}] {fraction:4.0%} {seconds:.0f} s", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.is_shown:
            print("\r" + " " * (WIDTH + 24) + "\r", end="", file=sys.stderr, flush=True)
