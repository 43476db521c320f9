"""Clusters and exemplars of uneven blobs among scattered junk."""

import numpy as np
import pytest

from bench.server import arrays

SIZES = [3000, 800, 200, 40]
JUNK = len(SIZES)


def blobs_among_junk(columns):
    """A request body, and the number of each row's blob or JUNK."""
    random = np.random.default_rng(0)
    centres = random.normal(size=(len(SIZES), columns))
    centres *= 30 / np.linalg.norm(centres, axis=1, keepdims=True)
    centres[:, 0] += 40 * np.arange(len(SIZES))
    blobs = [centre + random.normal(size=(size, columns)) for centre, size in zip(centres, SIZES, strict=True)]
    body = arrays(points=np.vstack([*blobs, random.uniform(-100, 200, size=(60, columns))]))
    return body, np.repeat(range(JUNK + 1), [*SIZES, 60])


def blobs_with_an_exemplar(server, columns):
    body, truth = blobs_among_junk(columns)
    exemplars = server.rank(body, exemplars=8, top=0, scale="none").json()["rankings"][0]["exemplars"]
    return {truth[point["id"]] for point in exemplars}


@pytest.mark.parametrize("columns", [2, 20, 128])
def test_junk_between_blobs_splits_none(server, columns):
    body, truth = blobs_among_junk(columns)
    found = np.array(server.rank(body, clusters="true", order="input", top=0, scale="none").json()["rows"]["cluster"])
    assert (found == truth)[truth != JUNK].all()


@pytest.mark.parametrize("columns", [2, 20, 128])
def test_every_blob_has_an_exemplar(server, columns):
    assert blobs_with_an_exemplar(server, columns) >= {0, 1, 2, 3}


@pytest.mark.parametrize("columns", [2, 3])
def test_no_cluster_has_junk_as_an_exemplar(server, columns):
    body, truth = blobs_among_junk(columns)
    rankings = server.rank(body, clusters="true", exemplars=3, top=0, scale="none").json()["rankings"]
    blobs = [[truth[point["id"]] for point in ranking["exemplars"]] for ranking in rankings]
    assert blobs == [[blob] * 3 for blob in range(JUNK)]
