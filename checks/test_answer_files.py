"""An answer file, opened by the real tools, has every cell of the input as it was."""

import datetime as dt
import subprocess
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from bench.server import BINARY

COUNT = 60
AMOUNTS = np.append(np.random.default_rng(0).normal(185, 5, COUNT - 1), 18400)
RESULTS = ["id", "label", "rank", "score", "depth", "outlyingness", "outlier", "reason"]


def cycled(values, kind=None):
    return pa.array([*values, None] * COUNT, kind)[:COUNT]


TYPED = pa.table(
    {
        "total": AMOUNTS,
        "small": cycled([-128, 127], pa.int8()),
        "large": cycled([2**64 - 1, 0], pa.uint64()),
        "single": cycled([0.1, float("inf")], pa.float32()),
        "money": cycled([Decimal("-0.05"), Decimal("12345678901234567890.10")], pa.decimal128(30, 2)),
        "flag": cycled([True, False]),
        "a name; (odd)": cycled(["=1+1", "", " ü\n"]),
        "level": cycled(["b", "a"]).dictionary_encode(),
        "day": cycled([dt.date(1969, 12, 31)]),
        "instant": cycled([1_700_000_000_123_456_789], pa.timestamp("ns", "Europe/Berlin")),
        "local": cycled([-1], pa.timestamp("ms")),
        "took": cycled([dt.timedelta(days=-2, microseconds=1)]),
        "clock": cycled([dt.time(23, 59, 1, 5)]),
        "floats": cycled([[0.1, 2.0], []], pa.list_(pa.float32())),
        "counts": cycled([[1, None, 3]], pa.list_(pa.int32())),
        "keys": cycled([[2**63 - 1, None, 1234567890123456789], []], pa.list_(pa.int64())),
        "nested": cycled([[[0.1, None], [], None, [3.0]], [], [[1.5]]], pa.list_(pa.list_(pa.float32()))),
    }
)
WRITERS = {"parquet": pq.write_table, "feather": pa.feather.write_feather}
READERS = {
    "parquet": pq.read_table,
    "feather": pa.feather.read_table,
    "arrow": lambda path: pa.ipc.open_stream(path).read_all(),
}


def check(source, target, *flags):
    command = [BINARY, "rank", source, "--order", "input", "--include", "*", "--explain", "-o", target, *flags]
    return subprocess.run(command, check=True, capture_output=True, text=True).stderr


@pytest.mark.parametrize("written", READERS)
@pytest.mark.parametrize("read", WRITERS)
def test_typed_columns_keep_their_types_and_values(tmp_path, read, written):
    WRITERS[read](TYPED, tmp_path / "in")
    check(tmp_path / "in", target := tmp_path / f"out.{written}", "--columns", "total")
    answer = READERS[written](target)
    assert answer.column_names == TYPED.column_names + RESULTS
    for name in TYPED.column_names:
        assert (answer[name].type, answer[name].to_pylist()) == (TYPED[name].type, TYPED[name].to_pylist()), name
    assert answer["outlier"].to_pylist() == [False] * (COUNT - 1) + [True]
    if written != "arrow":
        assert len(getattr(pd, f"read_{written}")(target)) == COUNT
        assert len({"parquet": pl.read_parquet, "feather": pl.read_ipc}[written](target)) == COUNT


def test_a_workbook_comes_back_cell_for_cell(tmp_path):
    others = [
        ["007", 7, "7", None, "=SUM(A1)", " padded ", "two\nlines"],
        [dt.datetime(2025, 3, 1), dt.datetime(1999, 12, 31, 23, 59, 58, 250_000)],
        [dt.time(7, 30), dt.timedelta(hours=31, minutes=5)],
        [True, 0.1 + 0.2, 1e21, -3],
    ]
    rows = [["total", "mixed", "when", "took", "=other"]]
    rows += [[total, *(cells[at % len(cells)] for cells in others)] for at, total in enumerate(AMOUNTS.round(2))]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
        cell.data_type = "s"
    book.save(tmp_path / "in.xlsx")
    check(tmp_path / "in.xlsx", tmp_path / "out.xlsx", "--columns", "total")

    sent, answer = (openpyxl.load_workbook(tmp_path / name).active for name in ("in.xlsx", "out.xlsx"))
    assert [row[:5] for row in answer.values] == list(sent.values)
    assert not any(cell.data_type == "f" for row in answer for cell in row)
    *_, outlier, reason = list(answer.values)[-1]
    assert outlier is True and reason.startswith("total is 18,400; similar rows have about 18")


def test_csv_gets_types_where_a_whole_column_has_one(tmp_path):
    lines = [f"{total:.2f};{at};0{at};{'NA' if at else 'true'}".replace(".", ",") for at, total in enumerate(AMOUNTS)]
    (tmp_path / "in.csv").write_text("\n".join(["total;count;code;flag", *lines]))
    check(tmp_path / "in.csv", tmp_path / "out.parquet", "--columns", "total")
    first, second = pq.read_table(tmp_path / "out.parquet").select(range(4)).to_pylist()[:2]
    assert first == {"total": round(AMOUNTS[0], 2), "count": 0, "code": "00", "flag": True} and second["flag"] is None


def test_a_column_that_cannot_be_carried_is_named(tmp_path):
    pq.write_table(pa.table({"total": AMOUNTS, "blob": [b"\xff"] * COUNT}), tmp_path / "in")
    assert '"blob"' in check(tmp_path / "in", tmp_path / "out.csv", "--columns", "total")


@pytest.mark.parametrize("written", WRITERS)
@pytest.mark.parametrize("read", WRITERS)
def test_a_data_frame_keeps_its_categories_nullable_types_and_wide_decimals(tmp_path, read, written):
    sizes = pd.Categorical(["high", None, "low"] * 20, ["low", "unused", "high"], ordered=True)
    frame = pd.DataFrame(
        {
            "total": AMOUNTS,
            "size": sizes,
            "reference": pd.array([1234567890123456789, None] * 30, "Int64"),
            "flag": pd.array([True, None] * 30, "boolean"),
            "wide": [Decimal("-" + "9" * 45 + ".00001"), Decimal("1.50000"), None] * 20,
        }
    )
    getattr(frame, f"to_{read}")(tmp_path / "in")
    check(tmp_path / "in", target := tmp_path / f"out.{written}", "--columns", "total")
    pd.testing.assert_frame_equal(getattr(pd, f"read_{written}")(target)[list(frame)], frame)


def test_long_integer_lists_are_exact_in_text_and_decimal_ids_stay_distinct(tmp_path):
    ids = pa.array([Decimal(10**17 + row) for row in range(COUNT)], pa.decimal128(38, 10))
    pq.write_table(pa.table({"id": ids, "total": AMOUNTS, "keys": [[2**62 + 1]] * COUNT}), tmp_path / "in")
    check(tmp_path / "in", tmp_path / "out.csv", "--columns", "total")
    answer = pd.read_csv(tmp_path / "out.csv")
    assert answer.depthrank_id.tolist() == [10**17 + row for row in range(COUNT)]
    assert set(answer["keys"]) == {f"[{2**62 + 1}]"}


def test_a_sheet_gets_decimals_as_numbers_and_times_as_local_ones(tmp_path):
    summer = dt.datetime(2024, 7, 1, 23, tzinfo=dt.UTC)
    columns = {
        "total": AMOUNTS,
        "money": cycled([Decimal(1_000_000)], pa.decimal128(38, 9)),
        "paris": cycled([summer], pa.timestamp("us", "Europe/Paris")),
        "offset": cycled([summer], pa.timestamp("us", "-03:30")),
    }
    pq.write_table(pa.table(columns), tmp_path / "in")
    check(tmp_path / "in", tmp_path / "out.xlsx", "--columns", "total")
    first = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.values)[1]
    assert first[1:4] == (1_000_000, dt.datetime(2024, 7, 2, 1), dt.datetime(2024, 7, 1, 19, 30))


def test_dates_before_1900_are_read_from_a_sheet(tmp_path):
    born = [dt.date(1850 + row, 3, 4) for row in range(COUNT)]
    pd.DataFrame({"total": AMOUNTS, "born": born}).to_excel(tmp_path / "in.xlsx", index=False)
    check(tmp_path / "in.xlsx", tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet")["born"].to_pylist() == born


def test_a_cell_too_long_for_a_sheet_is_named_by_its_row(tmp_path):
    pq.write_table(pa.table({"total": AMOUNTS, "note": ["x"] * (COUNT - 1) + ["x" * 40_000]}), tmp_path / "in")
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        check(tmp_path / "in", tmp_path / "out.xlsx", "--columns", "total")
    assert '"note"' in refusal.value.stderr and f"row {COUNT - 1}" in refusal.value.stderr


def test_a_name_in_arrow_points_to_feather(tmp_path):
    pq.write_table(pa.table({"total": AMOUNTS}), tmp_path / "in")
    assert ".feather" in check(tmp_path / "in", tmp_path / "out.arrow")
