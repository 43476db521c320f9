"""The haversine metric, against scikit-learn's."""

import io

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.metrics.pairwise import haversine_distances

from bench.server import Body, Server, arrays, as_json

EARTH_RADIUS = 6371.0088


def around_fiji(count, seed=0):
    """Latitudes and longitudes around the first place, which lies on the date line."""
    places = np.random.default_rng(seed).normal([-17, 180], 2, (count, 2))
    places[0] = -17, 180
    places[:, 1] = (places[:, 1] + 180) % 360 - 180
    return places


def kilometres(some, others):
    return EARTH_RADIUS * haversine_distances(np.radians(some), np.radians(others))


def csv(table):
    return Body(table.to_csv(index=False).encode(), "text/csv")


def test_the_median_is_found_across_the_date_line_in_either_order_of_the_columns(server):
    places = around_fiji(2000)
    table = pd.DataFrame(places, columns=["pickup_lat", "Longitude"])
    for body in [arrays(points=places), csv(table), csv(table.iloc[:, ::-1])]:
        answer = server.rank(body, metric="haversine", top=1, vectors=1).json()
        median = answer["rankings"][0]["points"][0]
        assert kilometres(places[[0]], places[[median["id"]]]) < 50
        assert sorted(median["vector"]) == sorted(places[median["id"]])
        assert answer["graph"]["dimensions"] == 2 and answer["warnings"] == []
    assert [warning["code"] for warning in server.rank(csv(table)).json()["warnings"]] == ["date_line"]
    assert server.rank(csv(table.assign(Longitude=places[:, 1] % 360 - 180))).json()["warnings"] == []


def test_every_distance_is_in_kilometres_also_after_a_restart(tmp_path):
    random = np.random.default_rng(1)
    places = np.column_stack([random.uniform(-90, 90, 120), random.uniform(-180, 180, 120)])
    expected = kilometres(places, places)
    with Server("--store", tmp_path) as server:
        server.call("PUT", "/v1/datasets/d", arrays(points=places[:100]), metric="haversine").json()
        server.call("POST", "/v1/datasets/d/points", as_json(points=places[100:110])).json()
        server.call("PUT", "/v1/datasets/r", arrays(points=places), metric="haversine", radius=3000).json()
    with Server("--store", tmp_path) as server:
        graph = sparse.load_npz(io.BytesIO(server.call("GET", "/v1/datasets/d/graph").content))
        assert np.allclose(graph.data, np.sort(expected[:110, :110])[:, 1:11].ravel())
        point = server.call("GET", "/v1/datasets/d/points/105").json()
        assert point["vector"] == places[105].tolist()
        similar = server.call("POST", "/v1/datasets/d/similar", as_json(positive=[105])).json()["points"]
        scored = server.call("POST", "/v1/datasets/d/score", as_json(points=places[[115]], nearest=3)).json()["points"]
        for row, others in [(105, point["neighbors"]), (105, similar), (115, scored[0]["nearest"])]:
            assert np.allclose(
                [other["distance"] for other in others], expected[row, [other["id"] for other in others]]
            )
        assert (
            server.call("POST", "/v1/datasets/d/compare", arrays(points=places[110:])).json()["drift"]["p_value"] > 0.01
        )
        geometric = server.call("POST", "/v1/datasets/r/rank").json()["graph"]
        assert (geometric["radius"], geometric["edges"]) == (3000, (expected <= 3000).sum())


def test_the_same_place_under_two_names_is_a_duplicate(server):
    places = np.vstack([[[90, 10], [90, -70], [5, 180], [5, -180], [0, 0], [0, 9]], around_fiji(3) * [3, 0.5]])
    groups = server.rank(arrays(points=places), metric="haversine", duplicates=9, duplicate_distance=1001).json()[
        "duplicates"
    ]
    found = {tuple(group["ids"]): group["distance"] for group in groups}
    assert found[0, 1] == found[2, 3] == 0 and np.isclose(found[4, 5], EARTH_RADIUS * np.radians(9))


def test_what_is_no_place_is_refused(server):
    for points, words in [
        ([[0, 0], [120, 40]], "row 1 has the latitude 120"),
        ([[0, 0], [40, 500_000]], "row 1 has the longitude 500000"),
        ([[0, 0, 0], [1, 1, 1]], "needs two columns"),
    ]:
        reply = server.rank(as_json(points=points), metric="haversine")
        assert reply.status == 422 and words in reply.content.decode()
    reply = server.rank(Body(b"lat,lon\n1,2\n3,\n5,6\n", "text/csv"), metric="haversine")
    assert reply.status == 422 and b"row 1 lacks" in reply.content
