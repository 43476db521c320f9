import pytest

import depthrank


@pytest.fixture(scope="session")
def client():
    with depthrank.Client() as started:
        yield started
