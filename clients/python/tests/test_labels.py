"""Labels from a few examples: the options, and the classifier."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.datasets import load_digits, make_moons
from sklearn.semi_supervised import LabelSpreading
from sklearn.utils.estimator_checks import check_classifiers_classes, parametrize_with_checks

import depthrank

pytestmark = pytest.mark.filterwarnings("ignore::depthrank.DepthRankWarning")
# Three groups, 20 standard deviations apart, so the right label of every point is known.
GROUPS = np.arange(150) % 3
CENTRES = 20 * np.eye(3)
POINTS = CENTRES[GROUPS] + np.random.default_rng(0).standard_normal((150, 3))
NAMES = np.array(["ant", "bee", "cat"])
FEW_LABELS = [*NAMES.tolist(), *[None] * 147]


def test_suggestions_stay_apart_from_given_labels(client):
    frame = pd.DataFrame(POINTS, columns=list("abc"), index=np.arange(150) + 1000).assign(kind=FEW_LABELS)
    result = client.rank(frame, "kind", propagate=True, label_next=4)
    assert result.propagated_label == NAMES[GROUPS].tolist()
    assert result.suggested_label == [None] * 3 + NAMES[GROUPS[3:]].tolist()
    assert np.isnan(result.confidence[:3]).all() and (result.confidence[3:] > 0.5).all()
    rows = result.to_pandas()
    assert rows.label.count() == 3 and rows.label_next.dropna().sort_values().index.tolist() == result.label_next
    assert len(result.label_next) == 4 and min(result.label_next) >= 1003

    by_rank = client.rank(POINTS, FEW_LABELS, propagate=True, order="rank").to_pandas()
    assert set(by_rank.id[by_rank.suggested_label.isna()]) == {0, 1, 2}


def test_class_zero_is_a_label_and_gaps_among_floats_are_not(client):
    labels = pd.Series([0, 1, 2, *[np.nan] * 147])
    assert client.rank(POINTS, labels, propagate=True).propagated_label == GROUPS.tolist()


def test_a_dataset_is_labelled_from_nothing(client):
    dataset = client.put("unlabelled", POINTS, scale="none")
    with pytest.raises(depthrank.DepthRankError, match="label_next"):
        dataset.rank(propagate=True)
    ids = dataset.label_next(3)
    assert sorted(GROUPS[ids]) == [0, 1, 2] and dataset.rank(label_next=3).label_next == ids
    dataset.relabel(ids, NAMES[GROUPS[ids]])

    assert dataset.rank(propagate=True).propagated_label == NAMES[GROUPS].tolist()
    medians = dataset.medians(propagate=True, label_next=2)
    assert medians.medians == client.rank(POINTS, NAMES[GROUPS], scale="none").medians and len(medians.label_next) == 2
    scored = dataset.score(CENTRES, propagate=True)
    assert scored.suggested_label == NAMES.tolist() and (scored.confidence > 0.5).all()


@parametrize_with_checks([depthrank.DepthRankClassifier()])
def test_scikit_learns_checks(estimator, check):
    if check.func is check_classifiers_classes:
        # It uses -1 as a class, except for the semi-supervised estimators that it knows by name.
        check_classifiers_classes("LabelSpreading", estimator)
    else:
        check(estimator)


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        ([5, 7, 9] + [-1] * 147, [5, 7, 9]),
        ([5.0, 7.0, 9.0] + [-1.0] * 147, [5, 7, 9]),
        (["ant", "bee", "cat"] + [-1] * 147, NAMES),
        (np.array(["007", "7", "NA"] + [-1, None, np.nan] * 49, object), ["007", "7", "NA"]),
        (pd.Series(FEW_LABELS, dtype="category"), NAMES),
        (pd.Series(FEW_LABELS, dtype="string"), NAMES),
        (pd.Series([5, 7, 9] + [None] * 147, dtype="Int64"), [5, 7, 9]),
    ],
)
def test_each_way_to_mark_a_row_as_unlabelled(y, classes):
    model = depthrank.DepthRankClassifier().fit(POINTS, y)
    assert model.classes_.tolist() == model.predict(CENTRES).tolist() == list(classes)
    assert model.transduction_.tolist() == np.array(classes)[GROUPS].tolist()
    assert model.confidences_[:3].tolist() == [1, 1, 1] and (model.confidences_ <= 1).all()


def test_labels_that_cannot_be_used_are_refused_by_cause():
    for y, cause in [
        ([-1] * 150, "label_next"),
        (np.array(["ant", 2] * 75, object), "mixes strings"),
        (FEW_LABELS[:100], "inconsistent numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            depthrank.DepthRankClassifier().fit(POINTS, y)
    with pytest.raises(ValueError, match="1 of 150 rows were skipped"):
        frame = pd.DataFrame(POINTS).drop(9).reindex(range(150)).fillna({0: 1.0})
        depthrank.DepthRankClassifier(missing="skip").fit(frame, FEW_LABELS)


def test_it_follows_the_shape_of_the_classes_and_survives_copying():
    points, moons = make_moons(600, noise=0.05, random_state=0)
    y = np.full(400, -1)
    # Each label lies at the tip that reaches into the other moon, so the nearest label is often the wrong one.
    y[np.where(moons[:400] == 0, points[:400, 0], -9).argmax()] = 0
    y[np.where(moons[:400] == 1, points[:400, 0], 9).argmin()] = 1
    model = depthrank.DepthRankClassifier().fit(points[:400], y)
    assert np.array_equal(model.transduction_, moons[:400])
    for copy in (model, pickle.loads(pickle.dumps(model)), clone(model).fit(points[:400], y)):
        assert copy.score(points[400:], moons[400:]) == 1
    assert (y[model.label_next(5)] == -1).sum() == 5


def test_it_takes_a_frame_with_a_category_and_gaps():
    frame = pd.DataFrame(POINTS, columns=["id", "label", "c"], index=[f"r{row}" for row in range(150)])
    frame["kind"] = np.array(["x", "y", "z"])[GROUPS]
    frame.iloc[10::20, 2] = np.nan
    model = depthrank.DepthRankClassifier().fit(frame, pd.Series(FEW_LABELS, frame.index))
    assert model.transduction_.tolist() == model.predict(frame).tolist() == NAMES[GROUPS].tolist()


def test_it_is_more_accurate_than_label_spreading_on_digits():
    points, digits = load_digits(return_X_y=True)
    y = np.where(np.arange(len(digits)) < 10, digits, -1)
    model, peer = depthrank.DepthRankClassifier().fit(points, y), LabelSpreading("knn", n_neighbors=10).fit(points, y)
    is_right = model.transduction_ == digits
    assert is_right.mean() > np.mean(peer.transduction_ == digits)
    assert is_right[model.confidences_ > np.median(model.confidences_)].mean() > is_right.mean()
