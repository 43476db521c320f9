"""Binary files that unpack to far more than their size keep the memory limit, by the peak resident memory."""

import io
import json
import os
import subprocess

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import requests

from bench.server import BINARY, Server, as_json

ROWS = 3000
POINTS = np.random.default_rng(0).random(ROWS)
LONG = pa.DictionaryArray.from_arrays(np.zeros(ROWS, np.int32), ["word " * 20_000])
ANSWERS = ["application/json", "text/csv", "application/vnd.apache.parquet", "application/vnd.apache.arrow.stream"]
# Stacks, socket buffers and code that had not yet run.
WORKING_MEGABYTES = 10


def parquet(encoding):
    options = {"use_dictionary": False, "column_encoding": {"note": encoding}} if encoding else {}
    table = pa.table({"x": POINTS, "note": LONG.cast(pa.string()) if encoding else LONG})
    return lambda file: pq.write_table(table, file, compression="zstd", write_batch_size=16, **options)


WRITERS = {
    "dictionary": lambda: parquet(None),
    "plain": lambda: parquet("PLAIN"),
    "shared prefixes": lambda: parquet("DELTA_BYTE_ARRAY"),
    "lengths first": lambda: parquet("DELTA_LENGTH_BYTE_ARRAY"),
    "arrow": lambda: lambda file: pyarrow.feather.write_feather(pa.table({"x": POINTS, "note": LONG}), file),
}


@pytest.mark.parametrize("name", WRITERS)
def test_long_text_keeps_the_limit_in_any_role_and_answer(name):
    WRITERS[name]()(file := io.BytesIO())
    random = np.random.default_rng(len(name))
    for query in ["ignore_columns=note", "", "label_column=note&order=input", "include=*&order=input"]:
        limit = random.integers(30, 60)
        with Server("--max-memory-bytes", limit * 10**6, "--threads", 2) as server:
            server.rank(as_json(points=POINTS[:20, None])).json()
            idle = server.megabytes()
            headers = {"accept": random.choice(ANSWERS)}
            answer = requests.post(f"{server.url}/v1/rank?{query}", file.getvalue(), headers=headers, timeout=120)
            assert answer.status_code in ((200,) if query.startswith("ignore") else (200, 413)), answer.text
            assert server.megabytes() - idle <= limit + WORKING_MEGABYTES, (query, headers)


def test_unpacked_numbers_move_to_a_temporary_file_when_memory_is_tight(tmp_path):
    # Few distinct values make a small file of 20 MB of floats.
    random = np.random.default_rng(0)
    points = random.integers(4, size=(400, 128))[random.integers(400, size=40_000)] + np.float32(0.5)
    points = points.astype(np.float32) + (random.random(points.shape) < 0.1)
    path = tmp_path / "points.parquet"
    pq.write_table(pa.table({"vector": pa.FixedSizeListArray.from_arrays(points.ravel(), 128)}), path, 500)

    def rank(limit, temporary):
        command = [BINARY, "rank", path, "--format", "csv", "--threads", "1", "--max-memory-bytes", str(limit)]
        return subprocess.run(command, capture_output=True, text=True, env={**os.environ, "TMPDIR": str(temporary)})

    tight = int(1.75 * points.nbytes)
    assert "--max-memory-bytes" in rank(tight, tmp_path / "absent").stderr
    assert rank(tight, tmp_path).stdout.splitlines() == rank(10**9, tmp_path).stdout.splitlines() != []
    assert list(tmp_path.iterdir()) == [path]


def test_a_cloud_whose_codes_do_not_fit_is_searched_without_them(tmp_path):
    random = np.random.default_rng(0)
    points = 128 + 8 * random.standard_normal((60_000, 8)) @ random.standard_normal((8, 512))
    np.save(tmp_path / "points.npy", points.clip(0, 255).astype(np.uint8))
    # The points take 31 MB, and their codes would take as much again.
    command = [
        BINARY,
        "rank",
        tmp_path / "points.npy",
        "--top",
        "1",
        "--threads",
        "2",
        "--max-memory-bytes",
        "80000000",
    ]
    assert json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["graph"]["recall"] >= 0.99
