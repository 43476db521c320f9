"""Checks that need more than Rust: the page in two browsers, files from other tools, a bucket, and the examples."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.common import NoSuchElementException, StaleElementReferenceException
from selenium.webdriver.support.ui import WebDriverWait

from bench.server import Server


@pytest.fixture
def server():
    with Server() as started:
        yield started


class Page:
    def __init__(self, driver, folder):
        self.driver, self.folder = driver, folder

    def __getitem__(self, selector):
        return self.driver.find_element("css selector", selector)

    def count(self, selector):
        return len(self.driver.find_elements("css selector", selector))

    def wait(self, selector, text):
        self.until(lambda: text in self[selector].text, f"{text} in {selector}")

    def until(self, holds, what=""):
        WebDriverWait(self.driver, 60, 0.02, [NoSuchElementException, StaleElementReferenceException]).until(
            lambda _: holds(), what
        )

    def row(self, id):
        return self.driver.find_element("xpath", f"//*[@id='table-body']/*[*[text()='{id}']]")

    def stop_clock(self):
        """The page shows a file's neighbours only if its ranking was quick, which on a busy machine it may not be."""
        self.driver.execute_script("performance.now = () => 0")

    def settle(self):
        self.driver.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")

    def pixels(self):
        self.settle()
        return self.driver.execute_script("return document.getElementById('plot').toDataURL()")

    def width(self):
        return self.driver.execute_script("return document.documentElement.scrollWidth")

    def choose(self, name, content=None, field="#file"):
        if content is not None:
            (self.folder / name).write_text(content)
        self[field].send_keys(str(self.folder / name))

    def photograph(self, name):
        if folder := os.environ.get("SCREENSHOTS"):
            self.settle()
            self.driver.save_screenshot(f"{folder}/{self.driver.name}-{name}.png")


def chromium(downloads):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    # No name resolves, so neither the page nor the browser can reach beyond loopback.
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    for flag in ["--headless", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=1360,1180", *offline]:
        options.add_argument(flag)
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def firefox(downloads):
    if not shutil.which("geckodriver"):
        pytest.skip("geckodriver is not on the PATH")
    options = webdriver.FirefoxOptions()
    options.binary_location = shutil.which("firefox-esr") or shutil.which("firefox")
    for flag in ["--headless", "--width=1360", "--height=1180"]:
        options.add_argument(flag)
    # Every name resolves to loopback, to the same end as above.
    options.set_preference("network.dns.forceResolve", "127.0.0.1")
    options.set_preference("network.proxy.type", 0)
    options.set_preference("browser.download.folderList", 2)
    options.set_preference("browser.download.dir", str(downloads))
    return webdriver.Firefox(options, webdriver.FirefoxService(shutil.which("geckodriver")))


def pytest_generate_tests(metafunc):
    if "page" in metafunc.fixturenames:
        is_for_both = metafunc.definition.get_closest_marker("also_in_firefox")
        metafunc.parametrize("page", [chromium, firefox] if is_for_both else [chromium], indirect=True)


@pytest.fixture
def page(request, tmp_path):
    with request.param(tmp_path) as driver:
        yield Page(driver, tmp_path)
        # Refusals that a test asks for are logged as network errors; anything else is a fault.
        if request.param is chromium:
            assert [entry for entry in driver.get_log("browser") if entry["source"] != "network"] == []
