"""Journeys through the page's labelling loop."""

import json
import re

import numpy as np
import pandas as pd
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select

from bench.server import as_json

# Three groups, 20 standard deviations apart, so the right label of every point is known.
GROUPS = np.arange(120) % 3
POINTS = (20 * np.eye(3)[GROUPS] + np.random.default_rng(0).standard_normal((120, 3))).round(3)


def press(page, *keys):
    ActionChains(page.driver).send_keys(*keys).perform()


def shown_id(page):
    """The id of the point to label, once the suggestions are up to date."""
    page.until(lambda: page.count("#label-point[aria-busy=false] h3") and not page["#working"].is_displayed())
    return int(re.search(r"\d+", page["#label-point h3"].text)[0])


def choose_row(page, id):
    page["#search"].send_keys(Keys.CONTROL, "a", Keys.NULL, str(id))
    page["#search"].send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.DELETE)
    page["#label-point"].click()
    assert shown_id(page) == id


def downloaded(page, name):
    page["#download"].click()
    saved = page.folder / name
    page.until(lambda: saved.exists() and saved.stat().st_size > 0)
    return saved


def test_a_file_is_labelled_from_nothing_by_keyboard(server, page):
    names = np.array(["<b>x</b>", '=1+1, "y"', "007"])
    page.driver.get(server.url)
    page.choose("points.csv", pd.DataFrame(POINTS, columns=list("abc")).to_csv(index=False))
    page.wait("#status", "Done")
    page["#view-label"].click()
    shown_id(page)
    plain, given = page.pixels(), {}
    for _ in range(3):
        id = shown_id(page)
        given[id] = names[GROUPS[id]]
        press(page, "/", given[id], Keys.ENTER)
    page.wait("#label-progress", "3 labelled · 117 suggested")
    assert sorted(GROUPS[list(given)]) == [0, 1, 2]

    skipped = shown_id(page)
    assert [page[f".class-card:nth-child({at}) strong"].text for at in (1, 2, 3)] == list(given.values())
    assert page["#label-classes"].text.count("1 + 39") == page.count(".class-card .median:not([hidden])") == 3
    assert f"Suggested: {names[GROUPS[skipped]]}, with" in page["#label-point"].text and page.pixels() != plain
    press(page, Keys.SPACE)
    id = shown_id(page)
    assert id != skipped
    right_key = list(given.values()).index(names[GROUPS[id]]) + 1
    press(page, str(right_key % 3 + 1))
    page.wait("#label-progress", "4 labelled")
    press(page, Keys.BACKSPACE)
    assert shown_id(page) == id and "3 labelled" in page["#label-progress"].text
    press(page, str(right_key))
    given[id] = names[GROUPS[id]]
    id = shown_id(page)
    page.photograph("labelling")
    press(page, Keys.ENTER)
    given[id] = names[GROUPS[id]]

    rows = pd.read_csv(downloaded(page, "points-checked.csv"), dtype={"label": str, "suggested_label": str})
    escaped = {name: f"'{name}" if name.startswith("=") else name for name in names}
    assert rows.label.dropna().to_dict() == {id: escaped[name] for id, name in given.items()}
    suggested = rows.drop(list(given))
    assert suggested.suggested_label.tolist() == [escaped[name] for name in names[GROUPS[suggested.index]]]
    assert rows.suggested_label.count() == rows.confidence.count() == 115


def test_a_files_own_labels_are_built_on_and_stored(server, page):
    frame = pd.DataFrame(POINTS, columns=list("abc")).assign(kind=["ant", "bee"] + [None] * 118)
    page.driver.get(f"{server.url}/#view=label")
    page.choose("partly.csv", frame.to_csv(index=False))
    shown_id(page)
    choose_row(page, 101)
    press(page, "/", "cat", Keys.ENTER)
    page["#options summary"].click()
    page["[name=scale]"].click()
    page["#rank"].click()
    page.until(lambda: "scale=columns" in page["#curl"].get_attribute("textContent"))
    Select(page["#format"]).select_by_value("parquet")
    rows = pd.read_parquet(downloaded(page, "partly-checked.parquet"))
    assert rows.kind.count() == 2 and rows.label.dropna().to_dict() == {0: "ant", 1: "bee", 101: "cat"}
    page["#store"].click()
    page.wait("#status", "Stored as partly")
    choose_row(page, 100)
    press(page, "2")
    shown_id(page)
    stored = server.call("GET", "/v1/datasets/partly/points", limit=120).json()["points"]
    labels = {point["id"]: point["label"] for point in stored if point["label"]}
    assert labels == {0: "ant", 1: "bee", 100: "bee", 101: "cat"}

    # A document's own labels are replaced, and not text that looks like them.
    ids = [f'"labels": [{row}]' for row in range(120)]
    document = {"ids": ids, "labels": [7, 8] + [None] * 118, "points": POINTS.tolist()}
    page.choose("document.json", json.dumps(document))
    page.wait("#result-title", "document.json")
    shown_id(page)
    choose_row(page, 101)
    press(page, "/", "9", Keys.ENTER)
    page.until(lambda: page["#label-classes"].text.count("1 + 39") == 3)
    rows = pd.read_parquet(downloaded(page, "document-checked.parquet"))
    assert rows.label.fillna(rows.suggested_label).tolist() == (GROUPS + 7).tolist()
    assert rows.id.tolist() == ids


def test_a_stored_dataset_keeps_each_label_and_loses_none_in_silence(server, page):
    def stored_labels():
        points = server.call("GET", "/v1/datasets/d/points", limit=120).json()["points"]
        return {point["id"]: point["label"] for point in points if point["label"] is not None}

    server.call("PUT", "/v1/datasets/d", as_json(points=POINTS)).json()
    page.driver.get(f"{server.url}/#dataset=d&view=label")
    first = shown_id(page)
    press(page, "/", "typo", Keys.ENTER)
    assert shown_id(page) != first and stored_labels() == {first: "typo"}
    press(page, Keys.BACKSPACE)
    assert shown_id(page) == first and stored_labels() == {} and page.count(".class-card") == 0
    press(page, "/", "b", Keys.ENTER)
    second = shown_id(page)
    press(page, "b")
    shown_id(page)
    assert stored_labels() == {first: "b", second: "b"}

    server.call("POST", "/v1/datasets/d/points/delete", as_json(ids=[first])).json()
    press(page, "b")
    page.wait("#error", "has changed since")
    page["#rank"].click()
    assert "labels" in page.driver.switch_to.alert.text and stored_labels() == {second: "b"}
    page.driver.switch_to.alert.dismiss()
