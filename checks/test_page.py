"""Set SCREENSHOTS to a folder to keep pictures of the page."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

from bench.server import ROOT, Server, as_json


class Page:
    def __init__(self, driver, folder):
        self.driver, self.folder = driver, folder

    def __getitem__(self, selector):
        return self.driver.find_element("css selector", selector)

    def count(self, selector):
        return len(self.driver.find_elements("css selector", selector))

    def wait(self, selector, text):
        WebDriverWait(self.driver, 120, 0.02).until(lambda _: text in self[selector].text, f"{text} in {selector}")

    def choose(self, name, content=None, field="#file"):
        if content is not None:
            (self.folder / name).write_text(content)
        self[field].send_keys(str(self.folder / name))

    def rank(self):
        self.wait("#status", "rank.")
        self["#rank"].click()
        self.wait("#status", "Done")

    def photograph(self, name):
        if folder := os.environ.get("SCREENSHOTS"):
            self.driver.save_screenshot(f"{folder}/{name}.png")


@pytest.fixture
def page(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    # No name resolves, so neither the page nor the browser can reach beyond loopback.
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    for flag in ["--headless", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=1360,1180", *offline]:
        options.add_argument(flag)
    options.add_experimental_option("prefs", {"download.default_directory": str(tmp_path)})
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield Page(driver, tmp_path)
        # Refusals that a test asks for are logged as network errors; anything else is a fault.
        assert [entry for entry in driver.get_log("browser") if entry["source"] != "network"] == []


def test_the_example_by_keyboard_alone(server, page):
    page.driver.get(server.url)
    page.photograph("welcome")
    ActionChains(page.driver).send_keys(Keys.TAB, Keys.TAB, Keys.TAB, Keys.ENTER).perform()
    page.wait("#summary", "1,797 points · 64 dimensions · 10 classes")
    assert page.count(".class h3") == 10 and page.count(".pictures canvas") >= 120
    page.photograph("example")
    captions = [row.text.split() for row in page.driver.find_elements("css selector", ".class:has(h3)")]
    assert "7?" in captions[3] and not any(f"{words[0]}?" in words for words in captions)

    page["#marks"].send_keys(Keys.ARROW_RIGHT)
    assert "rank 1, depth 1.000" in page["#pointed"].text
    page["#marks"].send_keys(Keys.ARROW_LEFT)
    seed = page["#pointed"].text.split(",")[0].removeprefix("Point ")
    page["#marks"].send_keys(Keys.ENTER)
    page.wait("#result-title", f"seen from point {seed}")
    page["#unseed"].send_keys(Keys.ENTER)
    page.wait("#summary", "10 classes")


def test_download_and_curl_give_the_ranking_shown(server, page):
    page.driver.get(server.url)
    page.choose("it's digits.csv", (ROOT / "examples/digits.csv").read_text())
    page.rank()
    shown = page[".pictures button"].get_attribute("title").split(",")[0].removeprefix("Point ")
    page["#download"].click()
    saved = page.folder / "it's digits-depth.csv"
    WebDriverWait(page.driver, 60).until(lambda _: saved.exists() and saved.read_text().count("\n") == 1798)
    assert saved.read_text().startswith(f"label,id,rank,score,depth\n0,{shown},1,")
    command = page["#curl"].get_attribute("textContent") + " --silent --noproxy '*'"
    answer = json.loads(subprocess.check_output(["sh", "-c", command], cwd=page.folder))
    assert answer["rankings"][0]["median"]["id"] == int(shown)


def test_columns_are_picked_from_the_preview_and_markup_stays_text(server, page):
    page.driver.get(server.url)
    rows = [f"<b>x{row}</b>,{row % 7},{row * row % 11},<img src=a onerror=alert({row % 2})>" for row in range(30)]
    page.choose("odd.csv", "\n".join(["<i>name</i>,x,y,kind", *rows]))
    page.wait("#preview", "<b>x0</b>")
    Select(page["#label-column"]).select_by_visible_text("kind")
    Select(page["#role-0"]).select_by_visible_text("Id")
    page.photograph("preview")
    page.rank()
    assert "<img src=a onerror=alert(1)>" in page["#classes"].text and "<b>x" in page["#classes table"].text
    assert page.count("#content b, #content img") == 0
    page["#classes td button"].click()
    page.wait("#result-title", "seen from point <b>x")


def test_a_click_on_the_plot_ranks_from_that_exact_id(server, page):
    page.driver.get(server.url)
    page.choose("big.json", json.dumps({"points": [[-1, -1], [0, 0], [1, 1]], "ids": [1, 2**53 + 1, 3]}))
    page.rank()
    assert "reduced from 10 to 2" in page["#warnings"].text
    page["#marks"].click()
    page.wait("#result-title", f"seen from point {2**53 + 1}")


def test_errors_are_shown_in_words(server, page):
    page.driver.get(server.url)
    page.choose("gap.csv", "x,y\n1,2\n3,NA\n5,6\n")
    page.wait("#status", "rank.")
    page["#rank"].click()
    page.wait("#error", 'Row 1 (line 3), column 1 ("y") is "NA"')


def test_stored_datasets_need_the_key(page, tmp_path):
    points = np.random.default_rng(0).normal(size=(600, 2)) + np.repeat([[0, 0], [5, 1], [2, 5]], 200, 0)
    with Server("--store", tmp_path) as writer:
        writer.call("PUT", "/v1/datasets/blobs", as_json(points=points, labels=np.repeat(["a", "b", "c"], 200))).json()
    with Server("--store", tmp_path, "--api-key", "secret") as server:
        page.driver.get(server.url)
        page["#example"].click()
        page.wait("#error", "needs its API key")
        page["#key"].send_keys("secret", Keys.TAB)
        page.wait("#stored", "blobs (600 points)")
        Select(page["#stored"]).select_by_value("blobs")
        page.wait("#summary", "600 points · 2 dimensions · 3 classes")
        assert "secret" not in page["#curl"].get_attribute("textContent")
        page.photograph("stored")


def test_progress_is_shown_and_cancel_stops_the_server(server, page):
    np.save(page.folder / "slow.npy", np.random.default_rng(0).standard_normal((200_000, 48), np.float32))
    page.driver.get(server.url)
    page.choose("slow.npy")
    page.wait("#status", "rank.")
    page["#rank"].click()
    page.wait("#status", "Linking neighbours")
    page["#cancel"].click()
    page.wait("#status", "Cancelled")
    WebDriverWait(page.driver, 30).until(lambda _: b"jobs_running 0" in server.call("GET", "/metrics").content)


def test_a_narrow_dark_screen(server, page):
    page.driver.get(server.url)
    light = page["body"].value_of_css_property("background-color")
    dark = {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    page.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", dark)
    phone = {"width": 360, "height": 1500, "deviceScaleFactor": 1, "mobile": False}
    page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    page["#example"].click()
    page.wait("#status", "Done")
    assert page["body"].value_of_css_property("background-color") != light
    assert page.driver.execute_script("return document.documentElement.scrollWidth") <= 360
    page.photograph("narrow")


def test_the_api_reference_needs_no_internet(server, page):
    page.driver.get(f"{server.url}/docs")
    page.wait("body", "Rank points from typical to outlying")
    page.photograph("docs")
