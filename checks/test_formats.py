"""A file written by the real tools gives the same ranking as the same numbers sent as an array."""

import gzip
import io
import json
import struct
import subprocess
import zipfile
from decimal import Decimal
from functools import partial

import laspy
import numpy as np
import openpyxl
import pandas as pd
import plyfile
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import requests
import scipy.sparse
from sklearn.neighbors import kneighbors_graph

from bench.server import BINARY, Body, Server, arrays, as_json

# Eighths are exact in 16 bits and in text.
POINTS = np.round(8 * np.random.default_rng(0).standard_normal((300, 3))) / 8
LABELS = np.array(["ash", "elm", "oak"])[np.arange(300) % 3]
IDS = np.arange(300) * 7 + 2**53
FLAT = pd.DataFrame(POINTS, columns=list("xyz")).assign(label=LABELS, id=IDS)
NESTED = pd.DataFrame(
    {"id": IDS, "price": 1.5, "vector": list(POINTS), "label": LABELS, "day": pd.Timestamp(2020, 1, 1)}
)


@pytest.fixture(scope="module")
def server():
    with Server() as started:
        yield started


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def send(server, content, **options):
    return server.rank(Body(content, "application/octet-stream"), **options)


def with_vectors(kind):
    vectors = pa.FixedSizeListArray.from_arrays(POINTS.ravel().astype(kind.value_type.to_pandas_dtype()), 3)
    return pa.table({"id": IDS, "v": vectors.cast(kind), "label": pa.array(LABELS).dictionary_encode()})


def stream(table, **options):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, 70)
    return sink.getvalue().to_pybytes()


def ply(text, order="<"):
    vertices = np.rec.fromarrays([*POINTS.T, IDS % 200], [("x", "f4"), ("y", "f8"), ("z", "f4"), ("red", "u1")])
    faces = np.array([([0, 1, 2],), ([2, 3, 4],)], [("vertex_indices", "i4", 3)])
    elements = [plyfile.PlyElement.describe(faces, "face"), plyfile.PlyElement.describe(vertices, "vertex")]
    return written(plyfile.PlyData(elements, text, order).write)


def las(kind, compress, points=POINTS, origin=(0, 0, 0)):
    header = laspy.LasHeader(point_format=kind, version="1.4" if kind > 5 else "1.2")
    header.scales, header.offsets = [1 / 1024] * 3, origin
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = (points + origin).T
    cloud.classification = np.arange(len(points)) % 3
    return written(lambda file: cloud.write(file, do_compress=compress))


def workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the next sheet"])
    sheet = book.create_sheet("Trees")
    for row in [["Survey"], [], list(FLAT), *FLAT.assign(id=IDS.astype(str)).values.tolist()]:
        sheet.append([None, *row])
    return written(book.save)


KINDS = [pa.list_(pa.float16(), 3), pa.list_(pa.float32()), pa.large_list(pa.float64())]
NAMED = {
    **{
        f"parquet {codec}": lambda codec=codec: NESTED.to_parquet(compression=codec)
        for codec in ("snappy", "zstd", "gzip", "lz4", None)
    },
    "parquet, flat, in groups": lambda: FLAT.astype({"label": "category", "x": "f4"}).to_parquet(row_group_size=32),
    "parquet, index": lambda: NESTED.rename(columns={"id": "sku"}).set_index("sku").to_parquet(),
    "parquet, decimals": lambda: FLAT.assign(x=[Decimal(f"{x:.3f}") for x in FLAT.x]).to_parquet(),
    "parquet, vectors as text": lambda: NESTED.assign(vector=[json.dumps(v) for v in POINTS.tolist()]).to_parquet(),
    **{
        f"parquet {kind}": lambda kind=kind: written(
            lambda file: pq.write_table(
                with_vectors(kind), file, data_page_version="2.0", data_page_size=500, write_page_checksum=True
            )
        )
        for kind in KINDS
    },
    **{f"arrow {kind}": lambda kind=kind: stream(with_vectors(kind)) for kind in KINDS},
    "arrow, zstd": lambda: stream(pa.table(NESTED), compression="zstd"),
    "arrow, feather": lambda: written(lambda file: pyarrow.feather.write_feather(NESTED, file, chunksize=100)),
    "parquet from polars": lambda: written(
        pl.from_pandas(NESTED).cast({"vector": pl.Array(pl.Float32, 3)}).write_parquet
    ),
    "arrow from polars": lambda: written(pl.from_pandas(NESTED).cast({"label": pl.Categorical}).write_ipc),
    "arrow, a stream from polars": lambda: written(pl.from_pandas(FLAT).write_ipc_stream),
    "jsonl": lambda: NESTED.to_json(orient="records", lines=True, date_format="iso").encode(),
    "json": lambda: FLAT.to_json(orient="records", indent=1).encode(),
    "csv, numpy's print": lambda: NESTED.to_csv(index=False).encode(),
    "csv, zstd": lambda: pa.compress(FLAT.to_csv(index=False).encode(), "zstd", asbytes=True),
    "parquet, gzipped": lambda: gzip.compress(FLAT.to_parquet()),
    "npz": lambda: written(
        lambda file: np.savez(file, X=POINTS.reshape(300, 1, 3, 1), y=LABELS, ids=IDS, other=np.eye(2))
    ),
    "npz, compressed": lambda: written(lambda file: np.savez_compressed(file, any=POINTS, labels=LABELS, ids=IDS)),
}
SCANS = {
    "ply, text": lambda: ply(True),
    "ply, little-endian": lambda: ply(False),
    "ply, big-endian": lambda: ply(False, ">"),
    **{f"las {kind}": lambda kind=kind: las(kind, False) for kind in (0, 7)},
    **{f"laz {kind}": lambda kind=kind: las(kind, True) for kind in (3, 6, 8)},
}
ALL = {**NAMED, **SCANS, "xlsx": workbook}


@pytest.mark.parametrize("name", ALL)
def test_a_file_reads_as_its_numbers_do(server, name):
    named = {"surface": True} if name in SCANS else {"labels": LABELS, "ids": IDS}
    expected = server.rank(as_json(points=POINTS, **named)).json()
    answer = send(server, ALL[name](), **({"sheet": "trees"} if name == "xlsx" else {})).json()
    assert answer["rankings"] == expected["rankings"]
    assert (answer["input"]["format"], answer["input"]["rows"]) == (name.replace(",", "").split()[0], 300)


@pytest.mark.parametrize("name", [name for name in ALL if not name.startswith(("csv", "json"))])
def test_a_truncated_file_is_refused_and_a_corrupt_one_does_not_crash_the_server(server, name):
    content, random = ALL[name](), np.random.default_rng(1)
    options = {"sheet": 1} if name == "xlsx" else {}
    for end in (len(content) // 3, len(content) - 30):
        reply = send(server, content[:end], **options)
        assert reply.status == 400 and b"damaged" in reply.content, reply.content
    for _ in range(40):
        damaged = np.frombuffer(content, np.uint8).copy()
        places = (random.integers(8, 700, 2) * random.choice([-1, 1]), random.integers(8, len(content), 1))
        damaged[np.concatenate(places) % len(content)] = random.choice([0, 127, 255, random.integers(256)], 3)
        assert send(server, damaged.tobytes(), top=0, **options).status in (200, 400, 413, 415, 422)


def test_an_error_in_the_remembered_sheet_does_not_fall_back_to_another(server):
    def months(*february):
        book = openpyxl.Workbook()
        for sheet, rows in ((book.active, [["x", "y"], [1, 2], [3, 4]]), (book.create_sheet("Feb"), february)):
            for row in rows:
                sheet.append(row)
        return Body(written(book.save), "application/octet-stream")

    server.call("PUT", "/v1/datasets/months", months(["x", "y"], [5, 6], [7, 8]), sheet="Feb").json()
    add = partial(server.call, "POST", "/v1/datasets/months/points")
    for faulty in (months(["x", "y"], [5, 6], [7, "six"], [8, 9]), months(["x", "z"], [5, 6]), months()):
        assert add(faulty).status in (400, 422)
    assert add(months(["y", "x"], [10, 9])).json()["added"] == 1
    assert server.call("GET", "/v1/datasets/months/points/2").json()["vector"] == [9, 10]


def test_declared_sizes_over_the_limits_are_refused_before_allocation():
    zeros = pa.table({"v": pa.FixedSizeListArray.from_arrays(np.zeros(2**25, np.float32), 1024)})

    def bomb(name):
        def write(file):
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(name, bytes(2**27))

        return written(write)

    laz = las(3, True)
    with Server("--max-memory-bytes", 60_000_000, "--max-body-bytes", 50_000_000) as server:
        for content in [
            written(lambda file: pq.write_table(zeros, file)),
            stream(zeros, compression="zstd"),
            pa.compress(bytes(2**27), "zstd", asbytes=True),
            bomb("X.npy"),
            bomb("xl/workbook.xml"),
            laz[:107] + struct.pack("<I", 40_000_000) + laz[111:],
            ply(False).replace(b"vertex 300", b"vertex 3000000000"),
        ]:
            assert send(server, content).status == 413, content[:20]
        assert server.megabytes() < 100


def test_survey_coordinates_keep_their_precision_and_other_fields_have_roles(server):
    points, origin = np.random.default_rng(2).integers(0, 9000, (60_000, 3)) / 1024, np.array([6e5, 5e6, 100])
    content = las(6, True, points, origin)
    [ranking, *_] = send(server, content, label_column="classification", top=5, vectors=5).json()["rankings"]
    assert ranking["size"] == 20_000
    assert all(point["vector"] == (points + origin)[point["id"]].tolist() for point in ranking["points"])
    assert send(server, ply(False), columns="x,red").json()["input"]["ignored_columns"] == ["y", "z"]


def test_nulls_are_refused_or_skipped_and_a_range_index_gives_the_ids(server):
    vectors = [
        None if row == 4 else [] if row == 6 else [None, *v[1:]] if row == 8 else v
        for row, v in enumerate(POINTS.tolist())
    ]
    frame = pd.DataFrame({"v": vectors}, range(100, 400))
    expected = server.rank(
        as_json(points=np.delete(POINTS, [4, 6, 8], 0), ids=np.delete(frame.index.values, [4, 6, 8]))
    )
    for content in (frame.to_parquet(), stream(pa.table(frame))):
        assert b"row 4" in send(server, content).content and b"missing=skip" in send(server, content).content
        assert send(server, content, missing="skip").json()["rankings"] == expected.json()["rankings"]
    assert b"row 1" in send(server, pd.DataFrame({"v": [[1, 2], [3], [4, 5, 6]]}).to_parquet()).content


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_distances_rank_as_their_points_do(server, layout):
    points = np.random.default_rng(3).standard_normal((200, 9))
    graph = kneighbors_graph(points, 10, mode="distance").asformat(layout)
    files = {"neighbors": written(lambda file: scipy.sparse.save_npz(file, graph))}
    answer = requests.post(f"{server.url}/v1/rank?order=input", files=files, timeout=60).json()
    expected = server.rank(arrays(points=points), k=10, order="input").json()
    assert answer["rows"]["score"] == pytest.approx(expected["rows"]["score"], abs=1e-8)


def sparse_npz(layout, size, **parts):
    """Writes the arrays as they are, including those that SciPy would sort, merge or reject."""
    return written(partial(np.savez, format=layout, shape=[size, size], **parts))


def test_sparse_rows_may_have_unsorted_indices_zeros_the_diagonal_and_padding(server):
    indices = np.array([[0, 3, 1, 2], [2, 1, 0, -1], [1, 3, -1, -1], [3, 0, 2, 1]])
    distances = np.array([[0, 1, 2, 2], [0, 0, 2, 9], [0, 3, 9, 9], [0, 1, 3, 3]], float)
    expected = server.rank(as_json(neighbors={"indices": indices.tolist(), "distances": distances.tolist()})).json()
    for content in (
        sparse_npz("csr", 4, indptr=[0, 4, 8, 12, 16], indices=indices.ravel(), data=distances.ravel()),
        sparse_npz("coo", 4, row=[0, 1, 2, 3] * 4, col=indices.T.ravel(), data=distances.T.ravel()),
    ):
        assert send(server, content).json()["rankings"] == expected["rankings"]


def test_sparse_similarities_are_recognised_by_their_stored_order(server):
    graph = kneighbors_graph(np.random.default_rng(3).standard_normal((50, 3)), 5, mode="distance")
    graph.data = np.exp(-graph.data)
    reply = send(server, written(lambda file: scipy.sparse.save_npz(file, graph)))
    assert reply.status == 422 and b"similarities" in reply.content


@pytest.mark.parametrize(
    ("layout", "size", "parts", "status", "words"),
    [
        ("csr", 2, {"indptr": [0, 3, 2], "indices": [1, 0]}, 400, b"`indptr`"),
        ("csr", 2, {"indptr": [1, 2, 3], "indices": [1, 0]}, 400, b"`indptr`"),
        ("csr", 2, {"indptr": [0, -1, 2], "indices": [1, 0]}, 400, b"`indptr`"),
        ("csc", 2, {"indptr": [0, 1, 2**40], "indices": [1, 0]}, 400, b"`indptr`"),
        ("csc", 2, {"indptr": [], "indices": [1, 0]}, 400, b"`indptr`"),
        ("csr", 2, {"indptr": [0, 1, 1, 2], "indices": [1, 0]}, 400, b"do not match"),
        ("csr", 2, {"indptr": [0, 1, 2], "indices": [1]}, 400, b"do not match"),
        ("csc", 2, {"indptr": [0, 1, 2], "indices": [1, 2]}, 400, b"do not match"),
        ("coo", 2, {"row": [0, -1], "col": [1, 0]}, 400, b"do not match"),
        ("coo", 2, {"row": [0], "col": [1, 0]}, 400, b"do not match"),
        ("coo", 0, {"row": [0, 1], "col": [1, 0]}, 400, b"do not match"),
        ("coo", 2, {"row": [0, 1], "col": [1, 2]}, 422, b"below 2"),
        ("coo", 2, {"row": [0, 0], "col": [1, 1]}, 422, b"lists 1 twice"),
        ("coo", 2**62, {"row": [0, 1], "col": [1, 0]}, 413, b"--max-points"),
    ],
)
def test_a_malformed_sparse_matrix_is_refused(server, layout, size, parts, status, words):
    reply = send(server, sparse_npz(layout, size, data=[1.0, 1.0], **parts))
    assert reply.status == status and words in reply.content, reply.content


@pytest.mark.parametrize("ids", [["=a", "b", "é"], [1, 2, 2**63], [-1, 0, 1]])
def test_parquet_and_arrow_answers_hold_the_rows(server, tmp_path, ids):
    body = {"points": [[0], [1], [3]], "ids": ids, "labels": [True, True, None], "order": "input"}
    expected = server.rank(as_json(**body)).json()["rows"]
    headers = {"accept": "application/vnd.apache.arrow.stream"}
    answer = requests.post(f"{server.url}/v1/rank", json=body, headers=headers, timeout=60)
    assert pa.ipc.open_stream(answer.content).read_all().to_pydict() == expected
    (tmp_path / "in.json").write_text(json.dumps(body))
    subprocess.run([BINARY, "rank", "--standardize", "false", "in.json", "-o", "out.parquet"], cwd=tmp_path, check=True)
    assert pq.read_table(tmp_path / "out.parquet").to_pydict() == expected
    assert pl.read_parquet(tmp_path / "out.parquet").to_dict(as_series=False) == expected


def test_an_answer_of_many_row_groups_is_whole(server):
    body = arrays(points=np.random.default_rng(4).random((40_000, 1)))
    headers = {"accept": "application/vnd.apache.parquet", "content-type": body.content_type}
    answer = requests.post(f"{server.url}/v1/rank", data=body.content, headers=headers, timeout=60)
    assert pq.read_table(io.BytesIO(answer.content))["rank"].to_pylist() == list(range(1, 40_001))


def test_a_range_index_gives_ids_only_while_it_fits_the_rows(server):
    table = pa.Table.from_pandas(FLAT.drop(columns="id").iloc[100:])
    for rows, first in ((table, 100), (table.slice(10), 0)):
        answer = send(server, written(lambda file, rows=rows: pq.write_table(rows, file)), order="input").json()
        assert answer["rows"]["id"] == list(range(first, first + len(rows)))


@pytest.mark.parametrize("first", [0, 5])
def test_a_named_range_index_replaces_the_points_with_its_ids(server, first):
    frame = pd.DataFrame(POINTS, pd.RangeIndex(300, name="sku"), list("xyz"))
    whole, part = (Body(df.to_parquet(), "application/octet-stream") for df in (frame, frame[first : first + 3] + 1))
    assert server.call("PUT", "/v1/datasets/skus", whole).json()["input"]["id_column"] == "sku"
    assert server.call("POST", "/v1/datasets/skus/points", part).json()["replaced"] == 3


def test_three_axes_in_capitals_are_all_features(server):
    answer = send(server, written(partial(np.savez, **dict(zip("XYZ", POINTS.T, strict=True))))).json()
    assert answer["rankings"] == server.rank(arrays(points=POINTS)).json()["rankings"]


@pytest.mark.parametrize("compression", ["uncompressed", "lz4", "zstd"])
@pytest.mark.parametrize("kind", ["f4", "f8"])
def test_floats_behind_other_columns_are_read_exactly_and_missing_values_are_found(server, compression, kind):
    points, with_null = POINTS.astype(kind), [*POINTS[:-1].astype(kind), None]
    before = {"t": pa.array(LABELS, pa.string_view()), "s": [{"a": 1, "b": ["x"]}] * 300, "n": pa.nulls(300)}
    expected = server.rank(arrays(points=POINTS)).json()["rankings"]
    write = partial(pyarrow.feather.write_feather, compression=compression, chunksize=128)
    for features in ({"v": list(points)}, dict(zip("xyz", points.T, strict=True))):
        table = pa.table(before | features)
        for rows in (table, pa.concat_tables([table[-7:], table]).combine_chunks()[7:]):
            answer = send(server, written(partial(write, rows)), columns=",".join(features), ignore_columns="t")
            assert answer.json()["rankings"] == expected
    assert b"row 299" in send(server, written(partial(write, pa.table({"v": with_null})))).content
    assert (
        b"row 299"
        in send(
            server, pd.DataFrame({"x": np.array([*range(299), np.nan], kind)}).to_parquet(), missing="error"
        ).content
    )


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather"])
def test_a_preview_shows_dates_and_times(server, writer):
    times = pd.to_datetime(["2020-02-29 00:00", "1969-12-31 23:59"])
    frame = pd.DataFrame({"x": [1.5, 2.5], "day": times.date, "time": times})
    answer = requests.post(f"http://127.0.0.1:{server.port}/v1/preview", written(getattr(frame, writer)), timeout=30)
    assert answer.json()["rows"] == [["1.5", "2020-02-29", "2020-02-29"], ["2.5", "1969-12-31", "1969-12-31T23:59:00"]]


def as_xlsx(frame):
    return written(partial(frame.to_excel, index=False))


@pytest.mark.parametrize(
    "write",
    [
        lambda frame: written(frame.to_parquet),
        lambda frame: written(partial(frame.to_parquet, use_deprecated_int96_timestamps=True)),
        lambda frame: written(frame.astype({"tree": "category"}).to_feather),
        lambda frame: frame.to_csv(index=False).encode(),
        lambda frame: frame.to_json(orient="records", date_format="iso").encode(),
        as_xlsx,
    ],
)
def test_every_kind_of_column_reads_alike_in_every_format(server, write):
    steps = np.arange(300) * 37 % 101
    frame = pd.DataFrame(
        {
            "x": np.where(steps < 5, np.nan, POINTS[:, 0]),
            "tree": np.where(steps % 40 == 7, None, LABELS),
            "soil": np.where(POINTS[:, 1] > 0, "clay", "sand"),
            "felled": POINTS[:, 2] > 1,
            "planted": pd.Timestamp(2020, 1, 1) + pd.to_timedelta(steps * 5, "h"),
            "sawing": pd.to_timedelta(steps % 13 * 45, "min"),
            "noon": (pd.Timestamp(0) + pd.to_timedelta(700 + steps % 29, "min")).time,
        }
    )
    # The same table with nothing left to parse but the categories.
    plain = frame.assign(planted=-steps, sawing=steps % 13, noon=steps % 29)
    expected = send(server, written(plain.to_parquet), order="input").json()
    answer = send(server, write(frame), order="input").json()
    assert list(answer["input"]["kinds"].items()) == sorted({**expected["input"]["kinds"], "planted": "date"}.items())
    assert np.corrcoef(answer["rows"]["depth"], expected["rows"]["depth"])[0, 1] > 0.99
    assert answer["rows"]["score"] == pytest.approx(
        send(server, written(frame.to_parquet), order="input").json()["rows"]["score"], rel=1e-3
    )
