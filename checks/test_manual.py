"""Runs the requests of the README, the tutorial and the reference, and checks the manual's links.

A block of `sh` that a block of `json`, `csv` or `text` follows is a command with its answer. The answer may leave out
fields, end a list with `…`, and round its floats.

With DEPTHRANK_TUTORIAL_URL, the README and the tutorial run against that server instead of a new one. They replace and
delete its dataset `tutorial`. DEPTHRANK_TUTORIAL_KEY is that server's API key, if it has one.
"""

import csv
import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from bench.server import BINARY, ROOT

API_PAGES = sorted(f"docs/api/{page.name}" for page in ROOT.glob("docs/api/*.md"))
REFERENCE = ["docs/api.md", *API_PAGES, "docs/cli.md", "docs/input.md"]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/**/*.md"))]

EXAMPLE = re.compile(r"^```sh\n([^`]*)```\n(?:\n```(json|csv|text)\n([^`]*(?:`[^`]+)*?)^```)?", re.M)
# These commands install, serve or test, and are not examples of a request.
SETUP = re.compile(r"cargo |pip |docker|depthrank serve")
# The values of these fields differ between runs or between processors, so only their types are compared.
VOLATILE_FIELDS = {"version", "request_id", "stored_at", "bytes", "x", "y"}
MORE = "…"
# Floats are shown with three significant digits.
RELATIVE_TOLERANCE = 0.02


def parse_cell(cell):
    try:
        return json.loads(cell)
    except ValueError:
        return cell


def parse(language, text):
    if language == "json":
        return json.loads(re.sub(r"…(?=\s*\])", f'"{MORE}"', text))
    rows = csv.reader(text.splitlines())
    return [MORE if row == [MORE] else [parse_cell(cell) for cell in row] for row in rows]


def abridge(actual, shown):
    """Returns `actual` without what `shown` leaves out, and with the floats of `shown` where they are close."""
    if isinstance(shown, dict) and isinstance(actual, dict):
        abridged = {key: abridge(actual[key], shown[key]) for key in shown if key in actual}
        volatile = {key: shown[key] for key in VOLATILE_FIELDS & set(abridged) if type(actual[key]) is type(shown[key])}
        return abridged | volatile
    if isinstance(shown, list) and isinstance(actual, list):
        if shown[-1:] == [MORE] and len(actual) >= len(shown):
            actual = [*actual[: len(shown) - 1], MORE]
        return [abridge(item, shown_item) for item, shown_item in zip(actual, shown, strict=False)] + actual[
            len(shown) :
        ]
    if isinstance(shown, float) and actual == pytest.approx(shown, rel=RELATIVE_TOLERANCE, abs=0):
        return shown
    return actual


def run_page(path, url, folder, key=None):
    """Runs a page's commands in order, and compares what each prints with the answer below it."""
    (folder / "examples").symlink_to(ROOT / "examples")
    options = ["silent", "show-error", "fail-with-body", 'noproxy = "127.0.0.1,localhost"']
    if key:
        options.append(f'oauth2-bearer = "{key}"')
    (folder / ".curlrc").write_text("\n".join(options) + "\n")
    # The binary may have any name, and the manual calls it `depthrank`.
    (folder / "depthrank").symlink_to(Path(BINARY).resolve())
    environment = os.environ | {"CURL_HOME": str(folder), "PATH": f"{folder}:{os.environ['PATH']}"}

    examples = [found for found in EXAMPLE.findall((ROOT / path).read_text()) if not SETUP.match(found[0])]
    assert any(answer for _, _, answer in examples), "the page shows no answer"
    for command, language, answer in examples:
        script = command.replace("localhost:8080", url.rstrip("/"))
        done = subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
        shows_an_error = re.search(r'"status": 4\d\d', answer) is not None
        assert (done.returncode != 0) == shows_an_error, command + done.stdout[:1000] + done.stderr
        if language == "text":
            assert [line for line in answer.splitlines() if line != MORE and line not in done.stdout] == [], done.stdout
        elif language:
            shown = parse(language, answer)
            assert abridge(parse(language, done.stdout), shown) == shown, command


@pytest.mark.parametrize("path", ["README.md", "docs/tutorial.md"])
def test_first_steps(path, request, tmp_path):
    if url := os.environ.get("DEPTHRANK_TUTORIAL_URL"):
        run_page(path, url, tmp_path, os.environ.get("DEPTHRANK_TUTORIAL_KEY"))
    else:
        run_page(path, request.getfixturevalue("server").url, tmp_path)


@pytest.mark.parametrize("path", REFERENCE)
def test_reference(path, server, tmp_path):
    run_page(path, server.url, tmp_path)


@pytest.mark.parametrize(
    ("shown", "is_accepted"),
    [
        ('{"points": [{"id": 7, "score": 0.123}, …]}', True),
        ('{"points": [{"id": 7}, {"id": 8}], "version": "other"}', True),
        ('{"points": [{"id": 7}]}', False),
        ('{"points": [{"id": 7}, {"id": 8}, …]}', False),
        ('{"points": [{"id": 8}, …]}', False),
        ('{"points": [{"score": 0.13}, …]}', False),
        ('{"points": [{"depth": 1.0}, …]}', False),
        ('{"version": 1}', False),
    ],
)
def test_a_shown_answer_may_be_shorter_but_not_wrong(shown, is_accepted):
    actual = {"points": [{"id": 7, "score": 0.12345}, {"id": 8, "score": 0.01}], "version": "9d02"}
    expected = parse("json", shown)
    assert (abridge(actual, expected) == expected) == is_accepted


def test_every_route_is_listed():
    manual = (ROOT / "docs/api.md").read_text()
    paths = json.loads((ROOT / "openapi/openapi.json").read_text())["paths"]
    assert [path for path in paths if f"{path}`" not in manual] == []


def test_ci_runs_the_test_command_of_the_readme():
    [command] = re.findall(r"^cargo test[^#\n]*", (ROOT / "README.md").read_text(), re.M)
    assert re.search(rf"^{re.escape(command.strip())}(?! --no-run)", (ROOT / ".ci/run").read_text(), re.M)


def without_code_blocks(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.*)", without_code_blocks(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_relative_link_resolves():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^):]+)\)", without_code_blocks(page))]
    broken = []
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert len(links) > len(PAGES)
    assert not broken, "\n".join(broken)
