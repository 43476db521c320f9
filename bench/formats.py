"""Reading Parquet and Arrow, against pyarrow: `bench/run formats`.

Our time is the command line's `read` stage, from the file's bytes to a checked matrix. pyarrow's is from the
same bytes to its table, and then on to a NumPy matrix. Both have all cores, and a new process for each run.
"""

import io
import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from .server import BINARY, Array, Body, Server
from .speed import row

COLUMNS = 384


def vectors(points: Array) -> Any:
    return pa.table(
        {"embedding": pa.FixedSizeListArray.from_arrays(points.ravel(), COLUMNS).cast(pa.list_(pa.float32()))}
    )


def wide(points: Array) -> Any:
    return pa.table({f"c{column}": points[:, column].copy() for column in range(COLUMNS)})


Writer = Callable[[Any, io.BytesIO], None]
FILES: dict[str, tuple[Callable[[Array], Any], Writer, Callable[[Any], Any]]] = {
    "Parquet, a list column": (vectors, pyarrow.parquet.write_table, pyarrow.parquet.read_table),
    "Parquet, 384 columns": (
        wide,
        partial(pyarrow.parquet.write_table, use_dictionary=False),
        pyarrow.parquet.read_table,
    ),
    "Feather with LZ4": (vectors, pyarrow.feather.write_feather, pyarrow.feather.read_table),
}


def read_seconds(file: Path) -> float:
    answer = subprocess.check_output([BINARY, "rank", file, "--top", "0", "--max-body-bytes", str(2**32)])
    return float(json.loads(answer)["timings_ms"]["read"]) / 1e3


def pyarrow_seconds(name: str, file: Path) -> tuple[float, float]:
    (make, write, read), content, small = FILES[name], file.read_bytes(), io.BytesIO()
    write(make(np.zeros((9, COLUMNS), np.float32)), small)
    read(pa.BufferReader(small.getvalue()))
    started = time.perf_counter()
    table = read(pa.BufferReader(content))
    to_table = time.perf_counter() - started
    if make is wide:
        np.column_stack([column.to_numpy() for column in table.columns])
    else:
        table[0].combine_chunks().values.to_numpy()
    return to_table, time.perf_counter() - started


def reading_megabytes(content: bytes) -> float:
    """`suspects` without labels is refused once the file is read, so the peak is that of reading."""
    with Server("--max-body-bytes", 2**32) as server:
        idle = server.megabytes()
        assert b"needs `labels`" in server.rank(Body(content, "application/octet-stream"), suspects=1).content
        return server.megabytes() - idle


def main() -> None:
    row("File", "Rows", "MB", "depthrank, s", "pyarrow, s", "On to NumPy, s", "Peak over the matrix")
    row(*["---"] * 7)
    # Rows repeat, too far apart for any compression, so that the ranking after the reading is short.
    distinct = np.random.default_rng(0).standard_normal((2000, COLUMNS), np.float32)
    for name, (table, write, _) in FILES.items():
        for count in (100_000, 1_000_000) if "list" in name else (100_000,):
            points, file = np.tile(distinct, (count // len(distinct), 1)), io.BytesIO()
            if table is wide:
                points = distinct[np.random.default_rng(1).integers(len(distinct), size=count)]
            write(table(points), file)
            content = file.getvalue()
            processes = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
            with tempfile.NamedTemporaryFile() as saved, processes:
                (path := Path(saved.name)).write_bytes(content)
                theirs = np.min(list(processes.map(pyarrow_seconds, [name] * 3, [path] * 3)), axis=0)
                seconds = [f"{own:.2f}" for own in (min(read_seconds(path) for _ in range(3)), *theirs)]
            peak = reading_megabytes(content) * 1e6 / points.nbytes
            row(name, f"{count:,}", f"{len(content) / 1e6:.0f}", *seconds, f"{peak:.1f}×")


if __name__ == "__main__":
    main()
