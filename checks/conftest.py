"""Checks that need more than Rust: the web page in Chromium, the examples, and a generated client."""

import pytest

from bench.server import Server


@pytest.fixture
def server():
    with Server() as started:
        yield started
