"""Sparse points, against scikit-learn and against the same points as a dense array."""

import io
import subprocess

import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

import depthrank
from bench.server import BINARY, Body, Server, arrays, as_json, multipart, npy

METRICS = ["euclidean", "cosine"]


def documents(count, terms=600, seed=0, length=14):
    """Weighted words of three topics, and each document's topic. A few words are common to all."""
    random = np.random.default_rng(seed)
    topics = np.arange(count) % 3
    words = random.zipf(1.3, (count, length)) % (terms // 3) + topics[:, None] * (terms // 3)
    words[:, :2] = random.integers(4, size=(count, 2))
    rows = np.repeat(np.arange(count), length)
    return sparse.csr_array((random.random(words.size) + 0.5, (rows, words.ravel())), (count, terms)), topics


def with_a_common_word(count):
    """No two rows are at a right angle, so rounding decides no ties. The last column also gives JSON its width."""
    return sparse.hstack([documents(count)[0], np.linspace(0.5, 1.5, count)[:, None]], format="csr")


def npz(matrix):
    file = io.BytesIO()
    sparse.save_npz(file, matrix)
    return file.getvalue()


def json_rows(matrix):
    """With the indices in descending order."""
    spans = map(slice, matrix.indptr[:-1], matrix.indptr[1:])
    return [{"indices": matrix.indices[span][::-1], "values": matrix.data[span][::-1]} for span in spans]


def column(reply, name="score"):
    return np.array(reply.json()["rows"][name], float)


def refusal(reply):
    assert reply.status == 422, reply.content
    return reply.content.decode()


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["words", "signed", "rare words", "counts"])
def test_the_neighbours_are_those_of_scikit_learn(server, metric, kind):
    points, _ = documents(4500, length=4 if kind == "counts" else 14)
    if kind == "signed":
        points.data -= 1
    elif kind == "counts":
        points.data = np.ceil(points.data)
    elif kind == "rare words":
        points = sparse.csr_array(sparse.random(3000, 9000, 2e-4, random_state=1) + sparse.eye(3000, 9000))
    server.call("PUT", "/v1/datasets/d", multipart(points=npz(points)), metric=metric).json()
    graph = sparse.load_npz(io.BytesIO(server.call("GET", "/v1/datasets/d/graph").content))
    search = NearestNeighbors(n_neighbors=10).fit(normalize(points) if metric == "cosine" else points)
    assert np.allclose(graph.data, search.kneighbors()[0].ravel(), atol=1e-6)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("options", [{}, {"k": 10}, {"weighting": "uniform"}])
def test_every_form_ranks_as_the_dense_array_does(server, metric, options):
    points = with_a_common_word(400)
    options = options | {"metric": metric, "order": "input"}
    expected = column(server.rank(arrays(points=points.toarray()), scale="none", **options))
    for body in [
        multipart(points=npz(points)),
        multipart(points=npz(points.tocsc())),
        Body(npz(points.tocoo()), "application/octet-stream"),
        as_json(points=json_rows(points)),
    ]:
        assert np.allclose(column(server.rank(body, **options)), expected, rtol=0.01, atol=0)


def test_a_square_matrix_holds_points_as_a_part_and_distances_as_the_body(server):
    points, _ = documents(600)
    assert server.rank(multipart(points=npz(points))).json()["graph"]["dimensions"] == 600
    distances = NearestNeighbors().fit(points).kneighbors_graph(mode="distance")
    assert server.rank(Body(npz(distances), "application/x-npz")).json()["warnings"][0]["code"] == "neighbors_inferred"


def test_memory_does_not_grow_with_the_width_and_every_analysis_runs():
    narrow, topics = documents(900)
    points = sparse.csr_array(
        (narrow.data, narrow.indices.astype(np.int64) * 7_000_000, narrow.indptr), (900, 2**32 - 1)
    )
    analyses = {
        "exemplars": 3,
        "duplicates": 3,
        "layout": "true",
        "projection": "true",
        "explain": "true",
        "vectors": 1,
    }
    with Server("--max-memory-bytes", 100_000_000) as server:
        found = server.rank(multipart(points=npz(points)), metric="cosine", clusters=3, order="input")
        assert adjusted_rand_score(topics, found.json()["rows"]["label"]) > 0.9
        answer = server.rank(multipart(points=npz(points), labels=npy(topics)), suspects=3, **analyses).json()
        median = answer["rankings"][0]["points"][0]
        assert median["vector"] == {
            "indices": points[[median["id"]]].indices.tolist(),
            "values": points[[median["id"]]].data.tolist(),
        }
        server.call("PUT", "/v1/datasets/d", multipart(points=npz(points[:600]))).json()
        for batch, has_drifted in [(points[600:], False), (points[600::3], True)]:
            drift = server.call("POST", "/v1/datasets/d/compare", multipart(points=npz(batch))).json()["drift"]
            assert (drift["p_value"] < 0.01) == has_drifted
        assert server.megabytes() < 200


@pytest.mark.parametrize("metric", METRICS)
def test_a_sparse_dataset_changes_and_answers_as_a_dense_one(tmp_path, metric):
    points = with_a_common_word(640).astype(np.float32)
    with depthrank.Client(store=tmp_path) as client:
        for name, stored in [("sparse", points[:600]), ("dense", points[:600].toarray())]:
            dataset = client.put(name, stored, metric=metric, scale="none")
            dataset.add(points[600:610])
            dataset.add(points[610:620].toarray())
            dataset.remove([3, 605])
    with depthrank.Client(store=tmp_path) as client:
        datasets = client.dataset("sparse"), client.dataset("dense")
        scores = [dataset.score(points[620:], nearest=2) for dataset in datasets]
        assert np.allclose(scores[0].outlyingness, scores[1].outlyingness, rtol=0.02)
        for seeds in ([612], points[630:632]):
            pages = [dataset.similar(seeds)["points"] for dataset in datasets]
            # Each graph is searched in the background, before or after the changes, so the pages may differ a little.
            found = [{point["id"]: point["distance"] for point in page} for page in pages]
            shared = found[0].keys() & found[1].keys()
            assert len(shared) >= 7 and all(np.isclose(found[0][id], found[1][id]) for id in shared)
        datasets[0].export(tmp_path / "all.parquet")
        again = client.rank(tmp_path / "all.parquet", metric=metric)
        assert again.medians == datasets[0].rank().medians


def test_json_rows_leave_the_width_open_and_a_matrix_fixes_it(server):
    points, _ = documents(60)
    beyond = as_json(points=[{"indices": [1], "values": [1]}, {"indices": [2, 600], "values": [1, 1]}])
    server.call("PUT", "/v1/datasets/open", as_json(points=json_rows(points))).json()
    assert server.call("POST", "/v1/datasets/open/points", beyond).json()["added"] == 2
    assert server.call("GET", "/v1/datasets/open/points/61").json()["vector"] == {"indices": [2, 600], "values": [1, 1]}
    server.call("PUT", "/v1/datasets/fixed", multipart(points=npz(points))).json()
    for route in ("points", "score"):
        assert "row 1 has the index 600" in refusal(server.call("POST", f"/v1/datasets/fixed/{route}", beyond))


def test_records_have_ids_and_labels_beside_their_entries(server):
    points, topics = documents(60)
    rows = zip(json_rows(points), topics.tolist(), strict=True)
    lines = [as_json(id=f"d{row}", label=topic, **entries).content for row, (entries, topic) in enumerate(rows)]
    answer = server.rank(Body(b"\n".join(lines), "application/x-ndjson"), order="input")
    assert answer.json()["rows"]["id"][:2] == ["d0", "d1"]
    assert np.array_equal(
        column(answer), column(server.rank(as_json(points=json_rows(points), labels=topics), order="input"))
    )


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"indices": [-1], "values": [1]}, "row 1 has the index -1"),
        ({"indices": [0.5], "values": [1]}, "row 1 has the index 0.5"),
        ({"indices": [2**32], "values": [1]}, "row 1 has the index 4294967296"),
        ({"indices": [3, 3], "values": [1, 2]}, "row 1 has the index 3 twice"),
        ({"indices": [3, 4], "values": [1]}, "row 1 has 2 `indices` and 1 `values`"),
        ({"indices": [3]}, "row 1: `values` must be a list"),
        ({"indices": [3], "values": [None]}, "row 1, column 3 is NaN"),
    ],
)
def test_a_bad_row_is_refused_by_its_number(server, row, words):
    assert words in refusal(server.rank(as_json(points=[{"indices": [0], "values": [1]}, row])))


def test_a_files_index_out_of_range_and_options_for_dense_points_are_refused(server):
    points, _ = documents(9)
    for option in [{"standardize": "true"}, {"scale": "columns"}, {"radius": 1}, {"surface": "true"}, {"columns": "1"}]:
        assert f"`{next(iter(option))}`" in refusal(server.rank(multipart(points=npz(points)), **option))
    points.indices[points.indptr[4]] = 600
    assert "row 4 has the index 600" in refusal(server.rank(multipart(points=npz(points))))


def test_rows_of_zeros_can_be_skipped_whether_sparse_or_dense(server, tmp_path):
    counts = np.ceil(documents(50)[0].toarray())
    counts[[7, 20]] = 0
    expected = column(server.rank(arrays(points=np.delete(counts, [7, 20], 0)), metric="cosine", k=5, order="input"))
    for body in [arrays(points=counts), multipart(points=npz(sparse.csr_array(counts)))]:
        assert "row 7 is all zeros" in refusal(server.rank(body, metric="cosine"))
        scores = column(server.rank(body, metric="cosine", k=5, order="input", missing="skip"))
        assert np.isnan(scores[[7, 20]]).all() and np.allclose(np.delete(scores, [7, 20]), expected)
    (tmp_path / "counts.npz").write_bytes(npz(sparse.csr_array(counts)))
    printed = subprocess.run([BINARY, "rank", tmp_path / "counts.npz"], capture_output=True, text=True, check=True)
    assert "2 of 50 rows are all 0" in printed.stdout + printed.stderr
