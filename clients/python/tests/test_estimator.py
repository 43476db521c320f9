import gc
import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import depthrank
from bench.server import Server
from depthrank._served import local_client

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


def test_the_local_server_keeps_the_model_until_the_estimator_is_collected(monkeypatch):
    server = local_client(os.getpid())
    others = set(server.datasets())
    model = depthrank.DepthRank().fit(np.random.default_rng(0).standard_normal((300, 3)))
    (name,) = set(server.datasets()) - others
    with monkeypatch.context() as patch:
        patch.delattr(depthrank.Client, "put")
        assert model.predict([[0, 0, 0], [9, 9, 9]]).tolist() == [1, -1]
    del model
    gc.collect()
    assert name not in server.datasets()


def test_n_neighbors_keeps_the_default_method_and_k_warns_that_it_does_not():
    points, is_benign = load_breast_cancer(return_X_y=True)
    kept = (is_benign == 1) | (np.cumsum(is_benign == 0) <= 20)
    model = depthrank.DepthRank(contamination="auto", n_neighbors=20).fit(points[kept])
    assert roc_auc_score(is_benign[kept], model.training_scores_) > 0.9
    with model.stored() as dataset:
        assert dataset.describe()["graph"]["k"] == 20
    with pytest.warns(depthrank.DepthRankWarning, match="paper's method"):
        depthrank.DepthRank(k=20).fit(points)


def test_it_takes_a_frame_with_a_category_and_gaps():
    random = np.random.default_rng(0)
    kinds = random.choice(["nut", "pump"], 400)
    train = pd.DataFrame({"kind": kinds, "price": np.where(kinds == "nut", 1, 90) * random.lognormal(0, 0.1, 400)})
    train["id"] = random.normal(size=400)
    train.loc[::20, "price"] = np.nan
    new = pd.DataFrame({"kind": ["nut", "pump", "nut", "pump"], "price": [1, 90, 90, None], "id": 0.0})
    assert depthrank.DepthRank(contamination="auto").fit(train).predict(new).tolist() == [1, 1, -1, 1]


def test_narrow_sparse_rows_are_a_table_and_wide_ones_stay_sparse():
    points = sparse.random(300, 12, 0.3, format="csr", random_state=0)
    scores = [depthrank.DepthRank().fit(own).score_samples(own) for own in (points, points.toarray())]
    assert np.array_equal(*scores)
    wide = sparse.diags([1.0] * 1999 + [50.0], shape=(2000, 10**6), format="csr")
    assert np.flatnonzero(depthrank.DepthRank(contamination="auto").fit_predict(wide) < 0).tolist() == [1999]
    with pytest.raises(ValueError, match="GiB as an array"):
        depthrank.DepthRank(standardize=True).fit(wide)
