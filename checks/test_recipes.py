"""Runs the code of docs/recipes.md as it stands."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bench.server import BINARY, ROOT

SECTIONS = dict(section.split("\n", 1) for section in (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:])


@pytest.fixture
def run(server, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment = os.environ | {
        "PATH": f"{Path(BINARY).parent}:{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT / "clients/python/src"),
        "DEPTHRANK_BINARY": BINARY,
        "no_proxy": "127.0.0.1",
    }

    def output(*command):
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    def run(text):
        """What the last command prints, or else the Python blocks together."""
        blocks = re.findall(r"```(sh|python)\n(.*?)```", text.replace("localhost:8080", server.url), re.S)
        printed = [output("sh", "-ec", code) for language, code in blocks if language == "sh"]
        program = "\n".join(code for language, code in blocks if language == "python")
        return output(sys.executable, "-c", program) if program else printed[-1]

    return run


def test_every_recipe_is_run():
    assert len(SECTIONS) == 11


def test_cleaning(run):
    assert re.match(r"\['width_mm is 58.9; .*'height_mm is 0; ", run(SECTIONS["Clean a spreadsheet"]))


def test_medians(run):
    rankings = json.loads(run(SECTIONS["Medians on demand over REST"]))["rankings"]
    assert [ranking["label"] for ranking in rankings] == ["Fair", "Good", "Ideal", "Premium", "Very Good"]
    for ranking in rankings:
        assert ranking["median"]["metadata"]["cut"] == ranking["label"] and ranking["median"]["metadata"]["carat"] >= 1


def test_teleport(run):
    recipe = SECTIONS["Rank from a teleport distribution"]
    [shown] = re.findall(r"```text\n(.*?)```", recipe, re.S)
    printed = run(recipe)
    percentage = re.compile(r"(\d+)%")
    assert percentage.sub("", printed) == percentage.sub("", shown)
    shown_percentages = [int(value) for value in percentage.findall(shown)]
    assert [int(value) for value in percentage.findall(printed)] == pytest.approx(shown_percentages, abs=1)


def test_screening(run):
    share, reason = run(SECTIONS["Screen new items at 1% false alarms"]).split("% flagged; the first row: ")
    assert 0 < float(share) < 2.5 and reason.startswith("price is ")


def test_feedback(run):
    assert int(run(SECTIONS["Teach it which outliers matter"]).split()[0]) >= 12


def test_labelling(run):
    printed = run(SECTIONS["Label a dataset from a few examples"])
    accuracy, confident_accuracy = map(float, re.findall(r"([\d.]+)% right", printed))
    assert 90 <= accuracy <= confident_accuracy
    assert "The medians show [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]" in printed


def test_topics_and_similar_sentences(run):
    """The two recipes run as one program, since they share the embeddings."""
    printed = run(SECTIONS["Curate a text corpus"] + SECTIONS["Find similar sentences"])
    assert 3 <= printed.count("Topic ") <= 20
    lines = (line.split(": ") for line in printed.splitlines() if not line.startswith("Topic "))
    found = {title: ids.split() for title, ids in lines}
    assert [len(ids) for ids in found.values()] == [5] * 6
    assert {"math.asin", "math.acos"} <= set(found["Like two functions"])
    assert "os.rmdir" in found["Like a new sentence"]
    setters = [sum(id.startswith("os.set") for id in found[title]) for title in ("Like getuid", "But not like setuid")]
    assert setters[0] > setters[1]
    user_ids = [sum(id.endswith("uid") for id in found[title]) for title in ("Like getuid", "More varied")]
    assert user_ids[0] > user_ids[1]
    assert "shutil.move" in found["Only in shutil"] and all(id.startswith("shutil.") for id in found["Only in shutil"])


def test_drift(run):
    assert (
        run(SECTIONS["Detect drift"])
        == "as before has drifted in nothing\ncut deeper has drifted in ['depth_percent']\n"
    )


def test_cleaning_a_scan(run):
    assert run(SECTIONS["Clean a scan"]) == "9900 points remain, up to a height of 5\n"


def test_tfidf(run):
    odd, similar = run(SECTIONS["Rank documents by their words"]).splitlines()
    assert odd == "Least typical: junk" and "math.acos" in similar
