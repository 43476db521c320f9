"""The client behind a proxy that gives up on slow requests."""

import fcntl
import http.client
import http.server
import json
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

import depthrank
from bench.server import Server
from depthrank import _jobs, _progress

pytestmark = pytest.mark.filterwarnings("ignore::depthrank.DepthRankWarning")
POINTS = np.random.default_rng(0).standard_normal((200, 5))
PREFIX = "/behind/proxy"
ENDLESS = {"points": [[0], [1]], "radius": 2, "source": [1, 1], "initial": [1, 1], "steps": 1e15}


class Proxy(http.server.BaseHTTPRequestHandler):
    """Serves the API under a prefix. `intercept` may answer a request in place of the server, by its status."""

    def handle_any(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path = self.path.removeprefix(PREFIX)
        assert path != self.path
        self.server.seen.append((self.command, path))
        status = self.server.intercept(self.command, path, self.headers)
        if status == "hang up":
            return
        status, headers, content = (status, [], b"<html>") if status else self.forward(path, body)
        self.send_response_only(status)
        for name, value in [*headers, ("Connection", "close")]:
            if name.lower() != "transfer-encoding":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_PUT = do_POST = do_DELETE = handle_any

    def forward(self, path, body):
        with closing(http.client.HTTPConnection("127.0.0.1", self.server.port, self.server.seconds)) as connection:
            connection.request(self.command, path, body, dict(self.headers))
            try:
                response = connection.getresponse()
            except TimeoutError:
                return 504, [], b"<html>"
            return response.status, response.getheaders(), response.read()


@pytest.fixture
def proxy(tmp_path):
    with Server("--store", tmp_path) as server, http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        proxy.upstream, proxy.port, proxy.seconds = server, server.port, 60
        proxy.seen, proxy.intercept = [], lambda *_: None
        proxy.url = f"http://127.0.0.1:{proxy.server_port}{PREFIX}"
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        yield proxy
        proxy.shutdown()


@pytest.fixture
def without_wait(monkeypatch):
    """Every request becomes a job, however short it is."""
    monkeypatch.setitem(_jobs.PREFERENCE, "Prefer", "respond-async")


@contextmanager
def blocked_writes(folder):
    """Holds the lock of the dataset `d`, as another process's write would. Closing the file releases it."""
    with (folder / "d.depthrank.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield lock


def job_files(folder):
    return list(folder.glob(".jobs/*"))


def is_poll(method, path):
    return method == "GET" and path.startswith("/v1/jobs/") and not path.endswith("/result")


def test_a_put_that_outlasts_the_proxys_timeout_succeeds_only_as_a_job(proxy, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "PATIENCE", 0)
    proxy.seconds = 3
    with blocked_writes(tmp_path) as lock:
        with pytest.raises(depthrank.DepthRankError) as caught:
            depthrank.Client(proxy.url, jobs=False).put("d", POINTS[:50])
        assert caught.value.status == 504

        def release_at_third_poll(*_):
            if sum(is_poll(*request) for request in proxy.seen) == 3:
                lock.close()

        proxy.intercept = release_at_third_poll
        dataset = depthrank.Client(proxy.url, progress=True).put("d", POINTS)
    assert "%" in capsys.readouterr().err
    assert dataset.describe()["graph"]["points"] == 200 and job_files(tmp_path) == []


def test_answers_files_downloads_and_errors_are_those_of_direct_requests(proxy, tmp_path, without_wait):
    outcomes = []
    for jobs in (False, True):
        client = depthrank.Client(proxy.url, jobs=jobs)
        dataset = client.dataset("d") if jobs else client.put("d", POINTS)
        client.rank_to_file(POINTS, tmp_path / "ranked.csv")
        dataset.snapshot(tmp_path / "snapshot")
        with pytest.raises(depthrank.DepthRankError) as invalid:
            client.rank(POINTS, suspects=5)
        with pytest.raises(depthrank.DepthRankError) as absent:
            client.dataset("absent").snapshot(tmp_path / "absent")
        errors = [(error.args, error.options) for error in (invalid.value, absent.value)]
        files = [(tmp_path / name).read_bytes() for name in ("ranked.csv", "snapshot")]
        outcomes.append((client.rank(POINTS).depth.tolist(), files, errors))
        assert sum(method == "GET" and path.endswith("/result") for method, path in proxy.seen) == 5 * jobs
    assert outcomes[0] == outcomes[1]
    dataset.delete()
    assert client.datasets() == [] and job_files(tmp_path) == []


def test_a_short_outage_is_waited_out_without_sending_the_request_again(proxy, without_wait, monkeypatch):
    monkeypatch.setattr(_jobs, "RETRY_SECONDS", 0)
    faults = {is_result: ["hang up", 502, 404, 503] for is_result in (False, True)}

    def fail(method, path, _):
        remaining = faults[path.endswith("/result")]
        return remaining.pop() if method == "GET" and remaining else None

    proxy.intercept = fail
    assert len(depthrank.Client(proxy.url).rank(POINTS).depth) == 200
    assert not any(faults.values()) and proxy.seen.count(("POST", "/v1/rank")) == 1


@pytest.mark.parametrize("status, seconds", [(502, 0), (401, 600)])
def test_a_long_outage_or_a_refusal_is_raised(proxy, without_wait, monkeypatch, status, seconds):
    monkeypatch.setattr(_jobs, "OUTAGE_SECONDS", seconds)
    proxy.intercept = lambda method, path, _: status if is_poll(method, path) else None
    with pytest.raises(depthrank.DepthRankError) as caught:
        depthrank.Client(proxy.url).rank(POINTS)
    assert caught.value.status == status and sum(is_poll(*request) for request in proxy.seen) == 1


def test_an_interruption_cancels_the_job(proxy, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_progress.ProgressBar, "update", interrupt)
    body = depthrank._body.Body([json.dumps(ENDLESS).encode()], "application/json")
    with pytest.raises(KeyboardInterrupt):
        depthrank.Client(proxy.url)._transport.call("POST", "/v1/solve", body)
    for _ in range(6000):
        if 'state="cancelled"' in proxy.upstream.log.read_text():
            break
        time.sleep(0.01)
    assert b'background_jobs_total{status="cancelled"} 1' in proxy.upstream.call("GET", "/metrics").content


def test_a_server_without_jobs_still_reports_progress(proxy, monkeypatch, capsys):
    def drop_preference(_method, _path, headers):
        del headers["Prefer"]

    monkeypatch.setattr(_progress, "PATIENCE", 0)
    proxy.intercept = drop_preference
    assert len(depthrank.Client(proxy.url, progress=True).rank(POINTS).depth) == 200
    assert "read [" in capsys.readouterr().err and proxy.seen == [("POST", "/v1/rank")]


def test_the_clients_own_program_stores_no_jobs(tmp_path, without_wait):
    with depthrank.Client(store=tmp_path) as client:
        assert len(client.rank(POINTS).depth) == 200
    assert not (tmp_path / ".jobs").exists()
