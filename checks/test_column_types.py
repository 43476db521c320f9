"""Uncommon column types, written by the real tools, give the same results as equivalent plain columns."""

import io
import json
import re
import struct
import subprocess
import uuid
import zipfile
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from bench.server import BINARY, Body, Server, arrays, as_json

POINTS = np.round(8 * np.random.default_rng(0).standard_normal((40, 4))) / 8
POINTS[::2, 1:3] = 0
STEPS = np.arange(40) * 7 % 23


@pytest.fixture(scope="module")
def server():
    with Server() as started:
        yield started


def written(write, *arguments):
    file = io.BytesIO()
    write(*arguments, file)
    return file.getvalue()


def send(server, content, **options):
    return server.rank(Body(content, "application/octet-stream"), **options)


def spark_vector(point):
    indices = np.flatnonzero(point)
    if len(indices) > 2:
        return {"type": 1, "size": None, "indices": None, "values": point}
    return {"type": 0, "size": len(point), "indices": indices, "values": point[indices]}


def decimals(kind):
    return pa.array([Decimal(f"{x:.3f}") for x in POINTS[:, 0]], kind)


def periods(frequency):
    values = pd.period_range("2019-11-30", periods=23, freq=frequency)[STEPS]
    return pa.array(pd.Series(values)), pa.array(values.start_time)


SPARK = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)
VECTORS = pa.array(POINTS.tolist())
UUIDS = [uuid.UUID(int=7**45 + row * 3**70) for row in range(40)]
# Each entry pairs an uncommon column with an equivalent plain one.
COLUMNS = {
    "decimal32": (decimals(pa.decimal32(7, 3)), POINTS[:, 0]),
    "decimal64": (decimals(pa.decimal64(12, 3)), POINTS[:, 0]),
    "decimal256": (decimals(pa.decimal256(60, 3)), POINTS[:, 0]),
    "runs": (pc.run_end_encode(np.sort(STEPS) / 2), np.sort(STEPS) / 2),
    "list view": (pa.array(POINTS.tolist(), pa.list_view(pa.float64())), VECTORS),
    "nested": (pa.array(POINTS[:, None].tolist()), VECTORS),
    "spark": (pa.array([spark_vector(point) for point in POINTS], SPARK), VECTORS),
    "uuid": (pa.array([id.bytes for id in UUIDS], pa.uuid()), [str(id) for id in UUIDS]),
    **{f"period {frequency}": periods(frequency) for frequency in ("Y", "Q", "M", "W", "D", "h")},
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_reads_as_a_plain_one_does(server, name):
    unusual, plain = COLUMNS[name]
    others = {} if plain is VECTORS else {"x": POINTS[:, 3]}
    heading = "id" if name == "uuid" else "column"
    expected = send(server, written(pq.write_table, pa.table({heading: plain, **others}))).json()
    # Parquet supports neither run-end encoding nor list views.
    for write in [pyarrow.feather.write_feather] + [pq.write_table] * (name not in ("runs", "list view")):
        answer = send(server, written(write, pa.table({heading: unusual, **others}))).json()
        assert (answer["rankings"], answer["input"]["kinds"]) == (expected["rankings"], expected["input"]["kinds"])


def test_a_workbook_may_have_backslashes_in_its_paths_and_numbers_as_headings(server):
    book = openpyxl.Workbook()
    for row in [["400", "410", "420", "430"], *POINTS.tolist()]:
        book.active.append(row)
    repacked = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(written(book.save))) as source, zipfile.ZipFile(repacked, "w") as target:
        for name in source.namelist():
            target.writestr(name.replace("/", "\\"), source.read(name))
    assert send(server, repacked.getvalue()).json()["rankings"] == server.rank(arrays(points=POINTS)).json()["rankings"]


def test_ply_has_64_bit_integers_and_half_floats_and_needs_coordinates(server):
    header = "ply\nformat binary_little_endian 1.0\nelement vertex 40\n"
    header += "property float16 x\nproperty double y\nproperty int64 z\nproperty uint64 id\nend_header\n"
    vertices = b"".join(struct.pack("<edqQ", *POINTS[row, :2], -STEPS[row], 2**63 + row) for row in range(40))
    answer = send(server, header.encode() + vertices, id_column="id", order="input").json()
    expected = server.rank(arrays(points=np.c_[POINTS[:, :2], -STEPS]), surface="true", order="input").json()
    assert answer["rows"] == expected["rows"] | {"id": [2**63 + row for row in range(40)]}
    packed = re.sub(" ([xyz])\n", r" packed_\1\n", header).encode() + vertices
    assert b"no x, y and z" in send(server, packed).content
    assert send(server, packed, columns="packed_x").status == 200


def test_a_folder_of_parquet_parts_ranks_as_one_file(server, tmp_path):
    frame = pd.DataFrame(POINTS, columns=list("abcd"))
    for part in range(11):
        frame[4 * part : 4 * part + 4].to_parquet(tmp_path / f"part.{part}.parquet", index=False)
    answer = json.loads(subprocess.check_output([BINARY, "rank", tmp_path]))
    assert answer["rankings"] == send(server, frame.to_parquet()).json()["rankings"]


def test_a_workbooks_numbers_keep_their_type_among_text_with_decimal_commas(server):
    # The first 200 rows have integers and numbers typed as text, which imply a decimal comma. The rest have fractions.
    values = [row % 17 + 0.5 * (row == 3 or row >= 220) for row in range(240)]
    book = openpyxl.Workbook()
    book.active.append(["x", "y"])
    for row, value in enumerate(values):
        book.active.append(["3,5" if row == 3 else value, row])
    expected = send(server, pd.DataFrame({"x": values, "y": range(240)}).to_parquet()).json()
    assert send(server, written(book.save)).json()["rankings"] == expected["rankings"]


def test_an_error_in_a_workbook_names_the_row_of_the_sheet(server):
    book = openpyxl.Workbook()
    for row in [["x", "note"], [1, "two\nlines"], [2, "a"], ["oops", "a"], [4, "a"]]:
        book.active.append(row)
    assert b"row 2 (line 4)" in send(server, written(book.save)).content


def test_a_change_is_read_by_the_types_that_a_parquet_file_declared(server):
    paris = pa.timestamp("ms", "Europe/Paris")
    stored = {
        "at": pa.array([datetime(2024, 1, 2, 3, 4, 5)] * 100, paris),
        "day": pa.array([date(2024, 1, 2)] * 100),
        "price": pa.array([0.1] * 100, pa.float32()),
        "count": pa.array([1] * 100, pa.int8()),
        "serial": pa.array([1] * 100, pa.int64()),
        "exact": pa.array([Decimal("1.50")] * 100, pa.decimal128(9, 2)),
        "sizes": pa.array([[1, 2]] * 100, pa.list_(pa.int32())),
    }
    file = io.BytesIO()
    pq.write_table(pa.table({"x": np.arange(100.0), **stored}), file)
    parquet = Body(file.getvalue(), "application/octet-stream")
    server.call("PUT", "/v1/datasets/d", parquet, columns="x", include=",".join(stored)).json()

    def change(**cells):
        return server.call("POST", "/v1/datasets/d/points", as_json(ids=[99], metadata=[cells]))

    unfit = {"at": "soon", "day": "2024-01-03 12:00", "count": 300, "serial": 2.5, "exact": 0.125, "sizes": [0.5]}
    for name, value in unfit.items():
        refusal = change(**{name: value})
        assert refusal.status == 422 and name in json.loads(refusal.content)["detail"]
    change(
        at="2024-01-03T03:04:05Z", day="3 January 2024", price=0.2, count="7", serial=2.0, exact=2.1, sizes=[3]
    ).json()

    snapshot = server.call("GET", "/v1/datasets/d/snapshot").content
    server.call("PUT", "/v1/datasets/folded/snapshot", Body(snapshot, "application/octet-stream")).json()
    last = [datetime(2024, 1, 3, 3, 4, 5), date(2024, 1, 3), 0.2, 7, 2, Decimal("2.10"), [3]]
    for name in ("d", "folded"):
        accept = Body(b"", "application/json", {"Accept": "application/vnd.apache.parquet"})
        table = pq.read_table(io.BytesIO(server.call("GET", f"/v1/datasets/{name}/points", accept).content))
        for (column, cells), value in zip(stored.items(), last, strict=True):
            expected = pa.concat_arrays([cells[:99], pa.array([value], cells.type)])
            assert table[column].to_pylist() == expected.to_pylist()
            assert table[column].type == cells.type or column == "sizes"
