import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import depthrank
from bench.server import Server

pytestmark = pytest.mark.filterwarnings("ignore::depthrank.DepthRankWarning")


@parametrize_with_checks([depthrank.DepthRank()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_flags_far_points_survives_copying_and_leaves_nothing_stored():
    points = np.random.default_rng(0).standard_normal((500, 3)) * [1, 1000, 1]
    new = np.array([[0, 0, 0], [0, 0, 40]])
    with Server() as server:
        model = depthrank.DepthRank(server.url, contamination="auto", standardize=True).fit(points)
        assert clone(model).get_params()["standardize"] is True
        with model.stored():
            assert len(depthrank.Client(server.url).datasets()) == 1
            copies = [model, pickle.loads(pickle.dumps(model)), clone(model).fit(points)]
        assert [copy.predict(new).tolist() for copy in copies] == [[1, -1]] * 3
        assert model.set_params(standardize=False, scale="none").fit(points).predict(new).tolist() == [1, 1]
        assert depthrank.Client(server.url).datasets() == []


def test_auto_flags_what_the_service_does(client):
    points = np.random.default_rng(1).standard_normal((800, 3))
    points[:20, 0] = np.linspace(3, 15, 20)
    flagged = depthrank.DepthRank(contamination="auto").fit_predict(points) == -1
    assert flagged.any() and np.array_equal(flagged, client.rank(points).outlier)


def test_a_call_outlives_one_that_began_before_it_on_another_thread(monkeypatch):
    model = depthrank.DepthRank().fit(np.random.default_rng(0).standard_normal((300, 3)))
    score, first_began, second_began = depthrank.Dataset.score, Event(), Event()

    def in_turn(*arguments, **options):
        if first_began.is_set():
            second_began.set()
            first.result()
        first_began.set()
        second_began.wait(30)
        return score(*arguments, **options)

    monkeypatch.setattr(depthrank.Dataset, "score", in_turn)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(model.predict, [[0, 0, 0]])
        first_began.wait(30)
        assert model.predict([[9, 9, 9]]).tolist() == [-1]


def test_the_key_is_used_and_cloned_but_never_shown_or_pickled(monkeypatch):
    points, key = np.random.default_rng(0).standard_normal((50, 2)), "made-up-key"
    with Server("--api-key", key) as server:
        for model in (depthrank.DepthRank(server.url, key), depthrank.DepthRank(server.url).set_params(api_key=key)):
            pipeline = clone(make_pipeline(model)).fit(points)
            shown = [repr(pipeline), pipeline._repr_html_(), model._repr_html_(), str(model.get_params())]
            assert not any(key in text for text in shown) and key.encode() not in pickle.dumps(pipeline)
        restored = pickle.loads(pickle.dumps(pipeline))
        with pytest.raises(depthrank.DepthRankError, match="API key"):
            restored.predict(points)
        monkeypatch.setenv("DEPTHRANK_API_KEY", key)
        assert restored.predict(points).tolist() == pipeline.predict(points).tolist()
