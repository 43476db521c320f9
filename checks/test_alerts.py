"""The Prometheus alert rules, and the metrics that they and the manual rely on."""

import re
import shutil
import subprocess

import pytest

from bench.server import ROOT, as_json

RULES = (ROOT / "deploy/alerts.yml").read_text()


def promtool(*arguments, text=None):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not on the PATH")
    done = subprocess.run(["promtool", *arguments], cwd=ROOT / "deploy", input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_rule_passes_a_unit_test_and_is_in_the_manual():
    promtool("check", "rules", "alerts.yml")
    promtool("test", "rules", "alerts.test.yml")
    alerts = set(re.findall(r"alert: (\w+)", RULES))
    assert alerts == set(re.findall(r"alertname: (\w+)", (ROOT / "deploy/alerts.test.yml").read_text()))
    assert alerts == set(re.findall(r"`(Depthrank\w+)`", (ROOT / "docs/operations.md").read_text()))


def test_a_new_server_exports_every_series_that_a_rule_selects(server):
    """A counter that appears only with its first increment would hide that increment from `increase()`."""
    exported = server.call("GET", "/metrics").content.decode().splitlines()
    selected = re.findall(r"depthrank_\w+(?:\{[^}]*\})?", RULES)
    assert len(selected) == RULES.count("expr:")
    assert [series for series in selected if f"{series} 0" not in exported] == []


def test_the_metrics_are_well_formed_and_in_the_manual(server):
    server.call("PUT", "/v1/datasets/d", as_json(points=[[0], [1]])).json()
    text = server.call("GET", "/metrics").content.decode()
    manual = (ROOT / "docs/operations.md").read_text()
    assert [name for name in re.findall(r"# TYPE depthrank_(\w+)", text) if f"`{name}`" not in manual] == []
    promtool("check", "metrics", text=text)
