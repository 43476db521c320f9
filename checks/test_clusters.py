"""Clusters and exemplars of uneven blobs among scattered junk."""

import numpy as np
import pytest

from bench.server import arrays

SIZES = [3000, 800, 200, 40]
JUNK = len(SIZES)


@pytest.mark.parametrize("columns", [2, 20, 128])
def test_junk_between_blobs_splits_none(server, columns):
    random = np.random.default_rng(0)
    centres = random.normal(size=(len(SIZES), columns))
    centres *= 30 / np.linalg.norm(centres, axis=1, keepdims=True)
    centres[:, 0] += 40 * np.arange(len(SIZES))
    blobs = [centre + random.normal(size=(size, columns)) for centre, size in zip(centres, SIZES, strict=True)]
    body = arrays(points=np.vstack([*blobs, random.uniform(-100, 200, size=(60, columns))]))
    truth = np.repeat(range(JUNK + 1), [*SIZES, 60])

    found = np.array(server.rank(body, clusters="true", order="input", top=0, scale="none").json()["rows"]["cluster"])
    assert (found == truth)[truth != JUNK].all()
    exemplars = server.rank(body, exemplars=8, top=0, scale="none").json()["rankings"][0]["exemplars"]
    # In the plane, much junk joins the smallest blob's cluster, and that cluster's exemplar is junk.
    assert {truth[point["id"]] for point in exemplars} >= ({0, 1, 2} if columns == 2 else {0, 1, 2, 3})
