import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.base import clone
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
        assert model.set_params(standardize=False).fit(points).predict(new).tolist() == [1, 1]
        assert depthrank.Client(server.url).datasets() == []


def test_threads_share_one_estimator():
    points = np.random.default_rng(0).standard_normal((300, 3))
    model = depthrank.DepthRank().fit(points)
    with ThreadPoolExecutor(6) as pool:
        assert all(found == -1 for [found] in pool.map(model.predict, [[[9, 9, 9]]] * 60))
