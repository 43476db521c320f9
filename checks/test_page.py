"""Journeys through the page. Set SCREENSHOTS to a folder to keep pictures of them."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.ui import Select

from bench.server import ROOT, Body, Server, as_json


def animals():
    """Two classes of 150. Row 0 has the wrong label, row 1 is far out in `tail`, and row 299 copies row 298."""
    random, kinds = np.random.default_rng(0), np.repeat(["cat", "dog"], 150)
    frame = pd.DataFrame(
        random.normal(size=(300, 5)) + 9 * (kinds == "dog")[:, None], columns=["a", "b", "c", "d", "tail"]
    )
    frame.loc[1, "tail"], frame.loc[299], kinds[0] = -40, frame.loc[298], "dog"
    return frame.round(3).assign(
        label=kinds, id=[f"animal-{row}" for row in range(300)], text=[f"=says {min(row, 298)}!" for row in range(300)]
    )


@pytest.mark.also_in_firefox
def test_the_example_by_keyboard_alone(server, page):
    page.driver.get(server.url)
    page.stop_clock()
    page.photograph("welcome")
    ActionChains(page.driver).send_keys(Keys.TAB, Keys.TAB, Keys.TAB, Keys.ENTER).perform()
    page.wait("#summary", "1,797 points · 64 dimensions · 10 classes")
    assert 10 < page.count("#table-body canvas") < 60
    page["#table"].send_keys(Keys.ARROW_DOWN, Keys.ARROW_DOWN, Keys.DELETE)
    page.wait("#edits", "1 dropped")
    page.until(lambda: page.count("#neighbours canvas") == 10)
    page["#undo"].send_keys(Keys.ENTER)
    page.photograph("example")
    page["#marks"].send_keys("+", "+", "+", "+", Keys.ARROW_LEFT)
    page.settle()
    page["#marks"].send_keys(Keys.ENTER)
    page.wait("#count", " of 1,797 rows")
    page["#unselect"].send_keys(Keys.ENTER)
    page["#view-typical"].send_keys(Keys.ENTER)
    assert page.count(".strips .strip") == 10 and page.count(".strips canvas") >= 80
    page.photograph("typical")


@pytest.mark.also_in_firefox
def test_a_file_is_inspected_mended_and_downloaded(server, page):
    page.driver.get(server.url)
    page.choose("it's.csv", animals().to_csv(index=False))
    page.wait("#status", "Done")
    page["#search"].send_keys("animal-1")
    page.wait("#reasons", "tail -40")
    assert "=says 1!" in page["#inspector"].text and page["#table [aria-selected=true]"].text.startswith("animal-1\n")
    page.photograph("table")
    page["#search"].send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.DELETE)

    page["#view-outliers"].click()
    page["#cut"].send_keys(Keys.HOME)
    page.wait("#count", "300 rows")
    page["#cut"].send_keys(Keys.END, Keys.PAGE_DOWN)
    page.photograph("outliers")
    page["#drop-listed"].click()
    page["#undo"].click()
    page.row("animal-1").click()
    page["#drop-row"].click()
    page["#view-suspects"].click()
    page.wait("#count", "1 of 300")
    page["#table-body button"].click()
    page["#view-duplicates"].click()
    page["#keep-first"].click()
    page.wait("#edits", "1 relabelled, 2 dropped")

    page["#download"].click()
    saved = page.folder / "it's-checked.csv"
    page.until(lambda: saved.exists() and saved.read_text().count("\n") == 299)
    expected = animals().drop([1, 299]).reset_index(drop=True).assign(text=lambda frame: "'" + frame.text)
    expected.loc[0, "label"] = "cat"
    assert pd.read_csv(saved)[list(expected)].equals(expected)
    command = page["#curl"].get_attribute("textContent") + " --silent --noproxy '*'"
    assert json.loads(subprocess.check_output(["sh", "-c", command], cwd=page.folder))["graph"]["points"] == 300


def test_a_download_has_every_cell_as_it_was_even_of_a_skipped_row(server, page):
    page.driver.get(server.url)
    others = {f"note{at}": 'a "text",\nin lines' for at in range(13)}
    frame = pd.DataFrame({"vector": ["[1,2.50]", "[3,NaN]", "[4,9]", "[7,1]"], "depth": "007", **others})
    page.choose("notes.csv", frame.to_csv(index=False))
    page.wait("#error", "Row 1")
    page["#remedy"].click()
    page.wait("#warnings", "1 of 4 rows")
    page["#download"].click()
    saved = page.folder / "notes-checked.csv"
    page.until(lambda: saved.exists() and saved.read_text().count("007") == 4)
    assert pd.read_csv(saved, dtype=str)[list(frame)].equals(frame)
    assert pd.read_csv(saved).depthrank_depth.isna().tolist() == [False, True, False, False]


@pytest.mark.also_in_firefox
def test_the_plot_and_the_table_are_linked_and_the_table_sorts(server, page):
    page.driver.get(server.url)
    page.choose("big.json", json.dumps({"points": [[-1, -1], [0, 0], [1, 1]], "ids": [1, 2**53 + 1, 3]}))
    page.wait("#warnings", "reduced from 10 to 2")
    page.settle()
    page["#marks"].click()
    page.wait("#inspector h3", f"Point {2**53 + 1}")
    assert page["#table [aria-selected=true]"].text.startswith(str(2**53 + 1))
    for first in ("1\n", str(2**53 + 1)):
        page["#table-head button"].click()
        assert page["#table-body > div"].text.startswith(first)
    page["#lasso"].click()
    lasso = ActionChains(page.driver, 0).move_to_element_with_offset(page["#marks"], -30, -30).click_and_hold()
    lasso.move_by_offset(60, 0).move_by_offset(0, 60).move_by_offset(-60, 0).release().perform()
    page.wait("#count", "1 of 3 rows")
    page["#like-listed"].click()
    page.wait("#status", "most like 1 example.")
    assert page["#count"].text == "3 rows"


def test_a_large_scan_turns_and_zooms_with_few_rows_in_the_table(server, page):
    turn, reach = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 100_000))
    torus = [
        (3 + np.cos(reach)) * np.cos(turn),
        (3 + np.cos(reach)) * np.sin(turn),
        np.sin(reach) * (1.1 + np.sin(turn)),
    ]
    np.save(page.folder / "scan.npy", np.array(torus, np.float32).T)
    page.driver.get(server.url)
    page.choose("scan.npy")
    page.wait("#pointed", "Drag to turn")
    pictures = [page.pixels()]
    ActionChains(page.driver, 0).click_and_hold(page["#marks"]).move_by_offset(60, 20).release().perform()
    pictures.append(page.pixels())
    ActionChains(page.driver).scroll_from_origin(ScrollOrigin.from_element(page["#marks"]), 0, -100).perform()
    assert len({*pictures, page.pixels()}) == 3
    page["#table"].send_keys(Keys.END)
    page.wait("#inspector", "rank 1 ")
    assert page.count("#table-body > div") < 60
    page.photograph("scan")


def test_wide_vectors_stay_narrow_and_markup_stays_text(server, page):
    vectors = np.random.default_rng(0).normal(size=(40, 1536)).round(4).tolist()
    names = {"<i>name</i>": [f"<b>x{row}</b>" for row in range(40)], "kind": ["<img src=a onerror=alert(1)>", "b"] * 20}
    frame = pd.DataFrame({**names, "embedding": vectors, "price": 1.5})
    frame.to_parquet(page.folder / "odd.parquet")
    page.driver.get(server.url)
    page.stop_clock()
    for name, content in (("odd.csv", frame.to_csv(index=False)), ("odd.parquet", None)):
        page.choose(name, content)
        page.wait("#result-title", name)
        page["#options summary"].click()
        page["#table-body > div"].click()
        page.wait("#neighbours", "<img src=a onerror=alert(1)>")
        assert page.count("main b, main img") == 0 and page.width() <= 1360
    page.photograph("wide")
    Select(page["#label-column"]).select_by_visible_text("No labels")
    page["#rank"].click()
    page.wait("#summary", "1,536 dimensions · features")


def test_an_error_is_in_view_with_its_remedy(server, page):
    page.driver.get(server.url)
    page.choose("gap.csv", "v,w\n[1 2 3 4],a\nNA,a\n[5 6 1 2],a\n[7 9 3 3],a\n")
    page.wait("#error", 'Row 1 (line 3), column 0 ("v") is "NA"')
    page.photograph("error")
    page["#remedy"].click()
    page.wait("#warnings", "1 of 4 rows")
    assert page["#count"].text == "4 rows"


def test_a_raw_table_is_ranked_and_downloaded_as_its_cells_and_not_its_encoded_points(server, page):
    page.driver.get(server.url)
    rows = [f"2024-01-{1 + row % 28:02},{'ab'[row % 2]},{'xyz'[row % 3]},{row % 17 or 'NA'}" for row in range(60)]
    page.choose("raw.csv", "\n".join(["day,side,size,count", *rows]))
    page.wait("#warnings", "4 of 60 rows")
    page.wait("#count", "60 rows")
    page["#download"].click()
    saved = page.folder / "raw-checked.csv"
    page.until(lambda: saved.exists() and all(row in saved.read_text() for row in rows))


@pytest.mark.also_in_firefox
def test_a_real_table_shows_its_wrong_cell_and_every_columns_kind_can_be_changed(server, page):
    page.driver.set_window_size(1440, 900)
    page.driver.get(server.url)
    page.stop_clock()
    page["#table-example"].click()
    page.wait("#table-body > div", "width_mm is 58.9; similar rows have")
    page.wait("#status", "Done")
    page.settle()
    assert page["#table-body .odd"].text == "58.9"
    reason = page["#table-body [title^='width_mm is 58.9']"].rect
    assert reason["x"] + reason["width"] <= page["#table"].rect["x"] + page["#table"].rect["width"]
    lines = page.driver.find_elements("css selector", "#table-body > div:has(.odd)")
    assert all("outlier" in line.get_attribute("textContent") for line in lines)
    page["#table-body > div"].click()
    page.wait("#neighbours td", "")
    page.photograph("diamonds")
    page["#options summary"].click()
    assert page.count("#preview-table th") == 10 and Select(page["#kind-1"]).first_selected_option.text == "Category"
    Select(page["#kind-5"]).select_by_value("category")
    Select(page["#role-8"]).select_by_value("ignored")
    page.photograph("columns")
    page["#rank"].click()
    page.wait("#summary", "left out: width_mm")
    assert "categorical_columns=table_percent" in page["#curl"].get_attribute("textContent")

    Select(page["#format"]).select_by_value("xlsx")
    page["#download"].click()
    saved = page.folder / "diamonds-checked.xlsx"
    page.until(lambda: saved.exists() and saved.stat().st_size and not list(page.folder.glob("*.part")))
    sent = pd.read_csv(ROOT / "examples/diamonds.csv")
    pd.testing.assert_frame_equal(pd.read_excel(saved)[list(sent)], sent, check_dtype=False)


def clumps():
    """Two clusters, and from row 900 on two clumps of five outliers each, of which the first is farther out."""
    random = np.random.default_rng(0)
    parts = [(600, 0, 1), (300, 12, 1), (5, -400, 3), (5, 90, 0.5)]
    return pd.DataFrame(np.vstack([random.normal(centre, spread, (size, 3)) for size, centre, spread in parts]))


@pytest.mark.also_in_firefox
def test_one_key_judges_a_row_and_the_rows_like_it_move(server, page):
    page.driver.get(server.url)
    page.choose("clumps.csv", clumps().add_prefix("c").to_csv(index=False))
    page.wait("#status", "Done")
    page["#view-review"].click()
    page["#table"].send_keys(Keys.HOME)

    def chosen():
        return int(page["#table [aria-selected=true] > div"].text)

    assert chosen() in range(900, 905)
    page["#table"].send_keys("f")
    page.wait("#status", "Reordered")
    assert chosen() in range(905, 910)
    page["#table"].send_keys("o")
    page.wait("#edits", "2 judged")
    page.wait("#status", "Reordered")
    page.photograph("review")
    page["#store"].click()
    page.wait("#status", "Stored as clumps")
    page["#table"].send_keys("o")
    page.wait("#status", "Reordered")
    assert [len(ids) for ids in server.call("GET", "/v1/datasets/clumps/feedback").json().values()] == [2, 1]
    page["#download"].click()
    saved = page.folder / "clumps-checked.csv"
    page.until(lambda: saved.exists() and saved.read_text().count("\n") == 911)
    assert pd.read_csv(saved).outlier[900:].tolist() == [False] * 5 + [True] * 5
    assert pd.read_csv(saved).feedback.value_counts().to_dict() == {"outlier": 2, "inlier": 1}

    dropped = chosen()
    page["#table"].send_keys(Keys.DELETE)
    Select(page["#format"]).select_by_value("xlsx")
    page["#download"].click()
    saved = page.folder / "clumps-checked.xlsx"
    page.until(lambda: saved.exists() and saved.stat().st_size and not list(page.folder.glob("*.part")))
    assert pd.read_excel(saved).id.tolist() == [id for id in range(910) if id != dropped]


@pytest.mark.also_in_firefox
def test_clusters_get_their_medians_and_an_array_is_downloaded_whole(server, page):
    np.save(page.folder / "two.npy", clumps()[:900].to_numpy())
    page.driver.get(server.url)
    page.choose("two.npy")
    page.wait("#status", "Done")
    page["#find-clusters"].click()
    page.wait("#summary", "2 clusters")
    assert page.count(".strips .strip") == 2 and "median" in page["#table-body > div"].text
    page.photograph("clusters")
    page["#download"].click()
    saved = page.folder / "two-checked.csv"
    page.until(lambda: saved.exists() and saved.read_text().count("\n") == 901)
    checked = pd.read_csv(saved)
    assert np.allclose(checked[["0", "1", "2"]], clumps()[:900]) and checked.cluster.sum() == 300


@pytest.mark.also_in_firefox
def test_more_like_these_follows_each_example_by_keyboard(server, page):
    server.call("PUT", "/v1/datasets/d", Body((ROOT / "examples/digits.csv").read_bytes(), "text/csv")).json()
    page.driver.get(f"{server.url}/#dataset=d")
    page.wait("#status", "Done")

    def listed():
        return [int(cell.text) for cell in page.driver.find_elements("css selector", "#table-body > * > :nth-child(2)")]

    def matches(positive, negative=()):
        query = as_json(positive=positive, negative=negative, top=100)
        return [point["id"] for point in server.call("POST", "/v1/datasets/d/similar", query).json()["points"]]

    page["#search"].send_keys("1003")
    page["#table"].send_keys("m")
    page.wait("#status", "most like 1 example.")
    first = matches([1003])
    assert listed()[:10] == [1003, *first[:9]] and page["#count"].text == "101 of 1,797 rows"
    page["#table"].send_keys(Keys.ARROW_DOWN, "m", Keys.END, "n")
    page.wait("#status", "most like 2 examples and unlike 1.")
    page["#table"].send_keys(Keys.HOME)
    examples = listed()[:3]
    assert examples[:2] == [1003, first[0]] and listed()[3:10] == matches(examples[:2], examples[2:])[:7]
    page.photograph("similar")
    page["#mark-like"].click()
    page.wait("#status", "most like 1 example and unlike 1.")
    page["#clear-examples"].click()
    assert page["#count"].text == "1,797 rows"


@pytest.mark.parametrize("is_stored", [False, True])
def test_more_like_these_falls_back_to_a_teleport(server, page, is_stored):
    """On a ring, a row's matches lie evenly on both sides, until a negative example pushes them to one."""
    angles = np.arange(60) * 2 * np.pi / 60
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    if is_stored:
        indices = (np.arange(60)[:, None] + [-1, 1, -2, 2]) % 60
        neighbors = {"indices": indices.tolist(), "distances": [[1, 1, 2, 2]] * 60}
        server.call("PUT", "/v1/datasets/ring", as_json(neighbors=neighbors)).json()
        page.driver.get(f"{server.url}/#dataset=ring")
    else:
        page.driver.get(server.url)
        page.choose("ring.json", json.dumps({"points": ring.tolist()}))
    page.wait("#status", "Done")

    def listed():
        return [int(cell.text) for cell in page.driver.find_elements("css selector", "#table-body > * > :first-child")]

    page["#view-similar"].click()
    page.row(8).find_element("xpath", ".//button[text()='Like']").click()
    page.wait("#status", "most like 1 example.")
    assert listed()[0] == 8 and sum(listed()[1:3]) == 16
    page.row(10).find_element("xpath", ".//button[text()='Not like']").click()
    page.wait("#status", "unlike 1.")
    assert listed()[:2] == [8, 10] and max(listed()[2:6]) < 8


def test_warnings_offer_their_remedies(server, page):
    vectors = np.random.default_rng(0).normal(size=(200, 64))
    vectors[:, 0] *= 1e4
    vectors[3] = 0
    np.save(page.folder / "vectors.npy", vectors)
    page.driver.get(server.url)
    page["#options summary"].click()
    page["[name=k]"].send_keys("10")
    page.choose("vectors.npy")
    for remedy, option in (("Skip those rows", "missing=skip"), ("Scale the columns", "scale=columns")):
        page.wait("#warnings", remedy)
        page.driver.find_element("xpath", f"//button[text()='{remedy}']").click()
        page.until(lambda option=option: option in page["#curl"].get_attribute("textContent"))
    assert page.count("#warnings button") == 0


@pytest.mark.also_in_firefox
def test_a_second_file_is_compared_with_a_stored_dataset(server, page):
    stored = clumps()[:600]
    server.call("PUT", "/v1/datasets/d", Body(stored.add_prefix("c").to_csv(index=False).encode(), "text/csv")).json()
    page.driver.get(f"{server.url}/#dataset=d")
    page.wait("#status", "Done")
    batch = pd.concat([stored[:3], stored[100:200] + [0, 1.5, 0]])
    page.choose("batch.csv", batch.add_prefix("c").to_csv(index=False), "#score-file")
    page.wait("#comparison", "These rows have drifted in “c1” (")
    page["#view-copies"].click()
    page.wait("#count", "3 of 103")
    page.photograph("comparison")


def test_a_dataset_is_stored_shared_changed_and_scored_against(page, tmp_path):
    with Server("--store", tmp_path / "store") as server:
        page.driver.get(server.url)
        page.choose("animals.csv", animals().to_csv(index=False))
        page.wait("#status", "Done")
        page["#store"].click()
        page.wait("#status", "Stored as animals")
        page["#view-suspects"].click()
        link = page.driver.current_url
        page.driver.get("about:blank")
        page.driver.get(link)
        page.wait("#count", "1 of 300")
        page["#accept-listed"].click()
        page["#view-all"].click()
        page["#search"].send_keys("animal-299")
        page.wait("#neighbours", "animal-298")
        page["#drop-row"].click()
        page.photograph("stored")
        page["#apply"].click()
        page.wait("#status", "Applied")
        assert server.call("GET", "/v1/datasets/animals/points/animal-0").json()["label"] == "cat"
        assert page["#count"].text == "299 rows"

        server.call("POST", "/v1/datasets/animals/points/delete", as_json(ids=["animal-5"])).json()
        page["#table"].send_keys(Keys.HOME, Keys.DELETE)
        page["#apply"].click()
        page.wait("#error", "has changed since")
        page["#undo"].click()
        page.choose("new.csv", "tail,d,c,b,a,id\n9,9,9,9,9,near\n0,0,0,0,99,far\n", "#score-file")
        page.wait("#result-title", "compared with animals")
        assert page["#table-body > div"].text.startswith("far") and "dog" in page.row("near").text


def test_stored_datasets_need_the_key(page, tmp_path):
    with Server("--store", tmp_path) as writer:
        writer.call("PUT", "/v1/datasets/blob", as_json(points=np.random.default_rng(0).normal(size=(600, 2)))).json()
    with Server("--store", tmp_path, "--api-key", "secret") as server:
        page.driver.get(server.url)
        page["#example"].click()
        page.wait("#error", "needs its API key")
        page["#key"].send_keys("secret", Keys.TAB)
        page.wait("#stored", "blob (600 points)")
        Select(page["#stored"]).select_by_value("blob")
        page.wait("#summary", "600 points · 2 dimensions")
        assert "secret" not in page["#curl"].get_attribute("textContent") + page.driver.current_url


def test_progress_is_shown_and_cancel_stops_the_server(server, page):
    np.save(page.folder / "slow.npy", np.random.default_rng(0).standard_normal((200_000, 48), np.float32))
    page.driver.get(server.url)
    page.choose("slow.npy")
    page.wait("#status", "Linking neighbours")
    page["#cancel"].click()
    page.wait("#status", "Cancelled")
    page.until(lambda: b"jobs_running 0" in server.call("GET", "/metrics").content)


def test_a_narrow_dark_screen_has_the_same_colours_in_the_plot(server, page):
    phone = {"width": 360, "height": 1500, "deviceScaleFactor": 1, "mobile": False}
    page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    page.driver.get(server.url)
    page.choose("digits.csv", (ROOT / "examples/digits.csv").read_text())
    page.wait("#status", "Done")
    Select(page["#colour"]).select_by_value("depth")
    light, plot = page["body"].value_of_css_property("background-color"), page.pixels()
    page.driver.execute_cdp_cmd(
        "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    )
    assert page["body"].value_of_css_property("background-color") != light and page.pixels() == plot
    page["#table"].send_keys(Keys.HOME)
    for view in ("typical", "suspects", "duplicates", "outliers"):
        page[f"#view-{view}"].click()
        assert page.width() <= 360
    page.photograph("narrow")
    page["#table-example"].click()
    page.wait("#result-title", "diamonds")
    page["#table"].send_keys(Keys.HOME)
    assert page.width() <= 360
    page.photograph("narrow-table")


def test_the_api_reference_needs_no_internet(server, page):
    page.driver.get(f"{server.url}/docs")
    page.wait("body", "Rank points from typical to outlying")
    page.photograph("docs")


def test_a_page_of_another_origin_cannot_delete_points(server, page):
    server.call("PUT", "/v1/datasets/d", as_json(points=[[0], [1], [2]])).json()
    send = """fetch(arguments[0], {method: "POST", mode: "no-cors", body: '{"ids": [1]}'}).finally(arguments[1])"""
    with Server() as other_site:
        for origin, points in ((other_site.url, 3), (server.url, 2)):
            # Unlike the page, this has no policy that forbids the request.
            page.driver.get(f"{origin}/healthz")
            page.driver.execute_async_script(send, f"{server.url}/v1/datasets/d/points/delete")
            assert server.call("GET", "/v1/datasets/d").json()["graph"]["points"] == points
    assert b'status="403"' in server.call("GET", "/metrics").content
