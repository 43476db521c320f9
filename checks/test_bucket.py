"""Datasets in moto's S3 and in SeaweedFS, behind a proxy that drops, stalls and fails."""

import http.client
import http.server
import json
import re
import shutil
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from functools import partial
from urllib.parse import quote

import numpy as np
import pytest
import requests
from moto.server import ThreadedMotoServer

from bench.seaweedfs import SeaweedFs, environment_for
from bench.server import BINARY, ROOT, Body, Server, arrays, as_json

CLOUD = arrays(points=np.random.default_rng(0).standard_normal((300, 40)))
ONE_MORE = arrays(points=np.ones((1, 40)))
# Too many for the log.
MANY_MORE = arrays(points=np.random.default_rng(1).standard_normal((1100, 40)))


class Proxy(http.server.BaseHTTPRequestHandler):
    """Each of the server's `faults` is a method, a part of the path, and what to do to one such request."""

    protocol_version = "HTTP/1.1"

    def handle_any(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        faults = self.server.faults
        fault = next((fault for fault in faults if fault[0] in (self.command, "*") and fault[1] in self.path), None)
        if fault and fault[0] != "*":
            faults.remove(fault)
        with suppress(OSError):
            fault[2](self) if fault else self.answer(*self.forward())

    do_GET = do_PUT = do_HEAD = do_DELETE = handle_any

    def forward(self):
        with self.server.lock, closing(http.client.HTTPConnection(*self.server.upstream)) as connection:
            connection.request(self.command, self.path, self.body, dict(self.headers))
            response = connection.getresponse()
            return response.status, response.getheaders(), response.read()

    def answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content * (self.command != "HEAD"))
        self.close_connection = True

    def log_message(self, *_):
        pass


def error(status, code):
    content = f"<Error><Code>{code}</Code></Error>".encode()
    return lambda proxy: proxy.answer(status, [("Content-Length", len(content)), ("Connection", "close")], content)


def lose_answer(proxy):
    proxy.forward()
    proxy.close_connection = True


def apply_and_fail(proxy):
    proxy.forward()
    error(503, "SlowDown")(proxy)


def cut(pieces, pause):
    """Sends half of the answer in so many pieces, with a pause after each, and hangs up."""

    def act(proxy):
        status, headers, content = proxy.forward()
        proxy.answer(status, headers, b"")
        for piece in np.array_split(np.frombuffer(content[: len(content) // 2], np.uint8), pieces):
            proxy.wfile.write(piece.tobytes())
            time.sleep(pause)

    return act


class Bucket:
    def __init__(self, proxy):
        self.proxy, self.faults = proxy, proxy.faults
        self.environment = environment_for(proxy.server_port)

    def server(self, store="s3://bucket/p"):
        return Server("--store", store, env=self.environment)

    def direct(self, method, path, body=b""):
        with closing(http.client.HTTPConnection(*self.proxy.upstream)) as connection:
            # moto wants a signature, though any will do.
            signature = {"Authorization": "AWS test:test"} if self.proxy.is_moto else {}
            connection.request(method, path, body, {"Content-Type": "application/octet-stream", **signature})
            return connection.getresponse().read()


@pytest.fixture
def moto():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    requests.post("http://{}:{}/moto-api/reset".format(*server.get_host_and_port()), timeout=60)
    yield server.get_host_and_port()
    server.stop()


@pytest.fixture(scope="module")
def seaweedfs(tmp_path_factory):
    if not shutil.which("weed"):
        pytest.skip("SeaweedFS's `weed` is not on the PATH")
    with SeaweedFs(tmp_path_factory.mktemp("seaweedfs")) as server:
        yield "127.0.0.1", server.port


@pytest.fixture(params=["moto", "seaweedfs"])
def bucket(request):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        proxy.upstream, proxy.faults = request.getfixturevalue(request.param), []
        proxy.is_moto = request.param == "moto"
        # moto checks a condition and writes in two steps.
        proxy.lock = threading.Lock() if proxy.is_moto else nullcontext()
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        bucket = Bucket(proxy)
        bucket.direct("PUT", "/bucket")
        yield bucket
        for key in re.findall("<Key>(.*?)</Key>", bucket.direct("GET", "/bucket").decode()):
            bucket.direct("DELETE", f"/bucket/{quote(key)}")
        proxy.shutdown()


def size(server):
    return server.call("GET", "/v1/datasets/d").json()["graph"]["points"]


def test_replicas_that_add_at_once_lose_nothing(bucket):
    with bucket.server() as one, bucket.server() as other, ThreadPoolExecutor(4) as pool:
        one.call("PUT", "/v1/datasets/d", CLOUD).json()
        list(pool.map(lambda server: server.call("POST", "/v1/datasets/d/points", ONE_MORE).json(), [one, other] * 10))
        assert size(one) == size(other) == 320
        assert other.call("DELETE", "/v1/datasets/d").status == 204 and b"<Key>" not in bucket.direct("GET", "/bucket")


def test_a_change_counts_once_though_its_place_in_the_log_was_taken_and_folded_meanwhile(bucket):
    with bucket.server() as slow, bucket.server() as other:
        slow.call("PUT", "/v1/datasets/d", CLOUD).json()

        def overtake(proxy):
            other.call("POST", "/v1/datasets/d/points", ONE_MORE).json()
            other.process.terminate()
            other.process.wait()
            assert b".logs" not in bucket.direct("GET", "/bucket")
            proxy.answer(*proxy.forward())

        bucket.faults.append(("PUT", ".logs/d/", overtake))
        assert slow.call("POST", "/v1/datasets/d/points", ONE_MORE).json()["graph"]["points"] == 302
    with bucket.server() as later:
        assert size(later) == 302


@pytest.mark.parametrize("fault", [lose_answer, apply_and_fail, error(500, "InternalError")])
def test_a_write_whose_fate_is_unknown_counts_once(bucket, fault):
    with bucket.server() as server:
        for method, path, body, key in [
            ("PUT", "", CLOUD, "d.depthrank"),
            ("POST", "/points", ONE_MORE, ".logs/d/"),
            ("POST", "/points", MANY_MORE, ".logs/d/"),
            ("POST", "/points", MANY_MORE, "d.depthrank"),
        ]:
            bucket.faults.append(("PUT", key, fault))
            server.call(method, f"/v1/datasets/d{path}", body).json()
        assert size(server) == 2501 and not bucket.faults


def hold_in(held):
    def hold(proxy):
        held.append(proxy)
        error(503, "SlowDown")(proxy)

    return hold


@pytest.mark.parametrize("is_new", [True, False])
def test_an_upload_that_was_given_up_and_arrives_late_undoes_no_change(bucket, is_new):
    held = []
    with bucket.server() as server:
        assert is_new or server.call("PUT", "/v1/datasets/d", MANY_MORE).status == 201
        bucket.faults.append(("PUT", "d.depthrank", hold_in(held)))
        server.call("PUT", "/v1/datasets/d", CLOUD).json()
        server.call("POST", "/v1/datasets/d/points", MANY_MORE).json()
        held[0].forward()
        assert size(server) == 1400


def test_a_deletion_that_was_given_up_and_arrives_late_spares_a_new_dataset(bucket):
    held = []
    with bucket.server() as server:
        server.call("PUT", "/v1/datasets/d", MANY_MORE).json()
        bucket.faults.append(("DELETE", "d.depthrank", hold_in(held)))
        assert server.call("DELETE", "/v1/datasets/d").status == 204
        server.call("PUT", "/v1/datasets/d", CLOUD).json()
        held[0].forward()
        assert size(server) == 300


@pytest.mark.parametrize("refuse", [error(501, "NotImplemented"), error(412, "PreconditionFailed")])
def test_a_bucket_without_conditional_writes_still_takes_whole_datasets(bucket, refuse):
    def refuse_conditions(proxy):
        is_conditional = proxy.command != "GET" and ("If-Match" in proxy.headers or "If-None-Match" in proxy.headers)
        refuse(proxy) if is_conditional else proxy.answer(*proxy.forward())

    bucket.faults.append(("*", "d.depthrank", refuse_conditions))
    with bucket.server() as server:
        assert server.call("PUT", "/v1/datasets/d", CLOUD).status == 201 and size(server) == 300
        assert server.call("DELETE", "/v1/datasets/d").status == 204
        assert server.call("GET", "/v1/datasets/d").status == 404


@pytest.mark.parametrize("fault", [cut(1, 300), cut(4, 1.5)], ids=["stalled", "dropped after six seconds"])
def test_a_broken_download_is_resumed(bucket, fault):
    with bucket.server() as writer, bucket.server() as reader:
        writer.call("PUT", "/v1/datasets/d", CLOUD).json()
        bucket.faults.append(("GET", "d.depthrank", fault))
        assert size(reader) == 300 and not bucket.faults and "Retrying" in reader.log.read_text()


def test_a_version_is_kept_as_what_was_read_and_not_as_what_was_expected(bucket):
    key = "/bucket/p/d.depthrank"
    with bucket.server() as writer, bucket.server() as reader:
        writer.call("PUT", "/v1/datasets/d", as_json(points=[[0], [1]])).json()
        small = bucket.direct("GET", key)
        writer.call("PUT", "/v1/datasets/d", CLOUD).json()
        large = bucket.direct("GET", key)

        def replace_first(proxy):
            bucket.direct("PUT", key, small)
            proxy.answer(*proxy.forward())

        bucket.faults.append(("GET", "d.depthrank", replace_first))
        assert size(reader) == 2
        bucket.direct("PUT", key, large)
        assert size(reader) == 300


def test_one_archived_object_spoils_no_list(bucket):
    with bucket.server() as server:
        for name in "ab":
            server.call("PUT", f"/v1/datasets/{name}", CLOUD).json()
        bucket.faults.append(("GET", "a.depthrank", error(403, "InvalidObjectState")))
        archived, sound = server.call("GET", "/v1/datasets").json()["datasets"]
        assert "archived" in archived["error"]["message"] and sound["graph"]["points"] == 300


@pytest.mark.parametrize(
    ("store", "fault", "words"),
    [
        ("s3://absent", None, "bucket does not exist"),
        ("s3://bucket", error(403, "AccessDenied"), "denied"),
        ("s3://bucket", error(403, "SignatureDoesNotMatch"), "credentials are wrong"),
        ("s3://bucket", error(301, "PermanentRedirect"), "AWS_REGION"),
        ("s3://bucket", error(400, "AuthorizationHeaderMalformed"), "AWS_REGION"),
    ],
)
def test_a_lasting_fault_is_named_at_the_start_and_in_answers(bucket, store, fault, words):
    bucket.faults += [("*", "", fault)] if fault else []
    with bucket.server(store) as server:
        for path in ("", "/d"):
            problem = json.loads(server.call("GET", f"/v1/datasets{path}").content)
            assert (problem["code"], words in problem["detail"]) == ("store_misconfigured", True)
        assert server.rank(CLOUD).status == 200 and words in server.log.read_text()


@pytest.mark.parametrize("endpoint", ["127.0.0.1:9", "http://127.0.0.1:9 /", "http://"])
def test_a_malformed_endpoint_stops_the_start(bucket, endpoint):
    environment = {**bucket.environment, "AWS_ENDPOINT": endpoint}
    ended = subprocess.run([BINARY, "--store", "s3://bucket"], env=environment, capture_output=True, timeout=60)
    assert ended.returncode == 1 and b"AWS_ENDPOINT is malformed" in ended.stderr


def test_a_prefix_is_used_as_typed_and_what_lies_under_its_encoded_form_still_opens(bucket):
    fixture = min((ROOT / "tests/fixtures/format-1").glob("*.depthrank"))
    bucket.direct("PUT", "/bucket/a%255Bb%255D/old.depthrank", fixture.read_bytes())
    with bucket.server("s3://bucket/a[b]") as server:
        server.call("PUT", "/v1/datasets/new", CLOUD).json()
        assert b"<Key>a[b]/new.depthrank</Key>" in bucket.direct("GET", "/bucket")
        assert [found["name"] for found in server.call("GET", "/v1/datasets").json()["datasets"]] == ["new", "old"]
        median = server.call("GET", "/v1/datasets/old/medians").json()["rankings"][0]["median"]["id"]
        assert server.call("POST", "/v1/datasets/old/points", as_json(ids=[median], labels=["x"])).json()["relabelled"]
        assert server.call("DELETE", "/v1/datasets/old").status == 204 and b"old" not in bucket.direct("GET", "/bucket")


def test_a_dataset_too_large_for_one_upload_is_refused_before_the_work(bucket):
    with bucket.server() as server:
        reply = server.call("PUT", "/v1/datasets/d", arrays(points=np.arange(60_000.0)[:, None]), k=9000)
        assert reply.status == 413 and b"5 GiB" in reply.content


def test_a_deletion_is_retried_after_a_conflict_and_endless_conflicts_are_named(bucket):
    with bucket.server() as server:
        delete = partial(requests.delete, f"{server.url}/v1/datasets/d", headers={"if-match": "*"}, timeout=60)
        server.call("PUT", "/v1/datasets/d", CLOUD).json()
        bucket.faults.append(("DELETE", "d.depthrank", error(409, "ConditionalRequestConflict")))
        assert delete().status_code == 204 and not bucket.faults

        server.call("PUT", "/v1/datasets/d", CLOUD).json()
        bucket.faults += [(method, "/p/", error(412, "PreconditionFailed")) for method in ["PUT", "DELETE"] * 50]
        assert b"store_misconfigured" in server.call("POST", "/v1/datasets/d/points", ONE_MORE).content
        assert delete().json()["code"] == "store_misconfigured"
        assert size(server) == 300 and len(bucket.faults) > 50


def keys(bucket):
    return re.findall("<Key>(.*?)</Key>", bucket.direct("GET", "/bucket").decode())


def add(server, id):
    return server.call("POST", "/v1/datasets/d/points", arrays(points=np.ones((1, 40)), ids=[id])).json()


def stop(server):
    server.process.terminate()
    server.process.wait()


def test_a_file_that_is_restored_by_hand_loses_no_later_change(bucket):
    with bucket.server() as running:
        running.call("PUT", "/v1/datasets/d", CLOUD).json()
        backup = bucket.direct("GET", "/bucket/p/d.depthrank")
        for id in range(3):
            running.call("POST", "/v1/datasets/d/points/delete", as_json(ids=[id])).json()
        bucket.direct("PUT", "/bucket/p/d.depthrank", backup)
        for key in keys(bucket):
            if ".logs" in key:
                bucket.direct("DELETE", f"/bucket/{key}")
        with bucket.server() as other:
            add(other, 8888)
            add(running, 7777)
            assert size(running) == size(other) == 302
    with bucket.server() as later:
        assert size(later) == 302


def test_a_fold_succeeds_where_only_unquoted_etags_match_and_is_reported_where_none_do(bucket):
    def refuse_quoted(proxy):
        is_quoted = proxy.headers.get("If-Match", "").startswith('"')
        error(412, "PreconditionFailed")(proxy) if is_quoted else proxy.answer(*proxy.forward())

    with bucket.server() as server:
        server.call("PUT", "/v1/datasets/d", CLOUD).json()
        add(server, 1000)
        bucket.faults += [("PUT", "d.depthrank", error(412, "PreconditionFailed"))] * 2
        stop(server)
        assert "could not be folded" in server.log.read_text() and ": folded" not in server.log.read_text()
    bucket.faults[:] = [("*", "d.depthrank", refuse_quoted)]
    with bucket.server() as server:
        assert size(server) == 301
        # A server folds every log when it starts. Stopping it in the middle of that may leave entries for the next.
        deadline = time.monotonic() + 60
        while keys(bucket) != ["p/d.depthrank"] and time.monotonic() < deadline:
            time.sleep(0.05)
    assert keys(bucket) == ["p/d.depthrank"]


def record_in(requests_seen, rewrite=lambda content: content):
    def record(proxy):
        requests_seen.append((proxy.command, proxy.path))
        status, headers, content = proxy.forward()
        if "list-type" in proxy.path:
            content = rewrite(content)
            headers = [("Content-Length", len(content)), ("Connection", "close")]
        proxy.answer(status, headers, content)

    return record


def test_an_emptied_directory_of_a_versioned_bucket_is_not_taken_for_a_log(bucket):
    emptied = b"<CommonPrefixes><Prefix>p/.logs/d/</Prefix></CommonPrefixes></ListBucketResult>"
    with bucket.server() as server:
        server.call("PUT", "/v1/datasets/d", CLOUD).json()
        server.call("PUT", "/v1/datasets/later", CLOUD).json()
        server.call("POST", "/v1/datasets/later/points", ONE_MORE).json()
    seen = []
    bucket.faults.append(("*", "", record_in(seen, lambda listing: listing.replace(b"</ListBucketResult>", emptied))))
    with bucket.server() as server:
        while "folded" not in server.log.read_text():
            time.sleep(0.02)
    assert not any("/d.depthrank" in path for _, path in seen)


def test_the_list_skips_stray_keys_and_does_not_read_a_whole_log(bucket):
    seen = []
    with bucket.server() as server:
        for name in "adz":
            server.call("PUT", f"/v1/datasets/{name}", CLOUD).json()
        for id in range(1000, 1030):
            # Some buckets list times in whole seconds.
            time.sleep(1.05 * (id == 1029))
            add(server, id)
        # SeaweedFS merges the slashes in a key.
        for key in ["p//notes.txt", "p/.logs//notes.txt"] * bucket.proxy.is_moto:
            bucket.direct("PUT", f"/bucket/{key}", b"text")
        bucket.faults.append(("*", ".logs/d/", record_in(seen)))
        listed = server.call("GET", "/v1/datasets").json()["datasets"]
    assert [(found["name"], found["graph"]["points"]) for found in listed] == [("a", 300), ("d", 330), ("z", 300)]
    assert len(seen) < 10


def test_any_replica_answers_for_a_job_whose_files_were_written_through_faults(bucket):
    def start(server, method, path, body):
        prefer = replace(body, headers={"Prefer": "respond-async"})
        return "/v1/jobs/" + server.call(method, path, prefer).json()["id"]

    def result(server, job):
        for _ in range(3000):
            if (reply := server.call("GET", f"{job}/result")).status != 409:
                return reply
            time.sleep(0.02)
        raise TimeoutError(job)

    endless = as_json(points=[[0], [1]], radius=2, source=[1, 1], initial=[1, 1], steps=1e15)
    with bucket.server() as one, bucket.server() as other:
        bucket.faults += [("PUT", ".body", error(500, "InternalError")), ("PUT", ".end", apply_and_fail)]
        put = start(one, "PUT", "/v1/datasets/d", CLOUD)
        created = result(other, put)
        assert (created.status, created.etag) == (201, other.call("GET", "/v1/datasets/d").etag) and not bucket.faults
        assert [found["name"] for found in other.call("GET", "/v1/datasets").json()["datasets"]] == ["d"]

        # A bucket without conditional writes takes jobs too.
        bucket.faults.append(("PUT", ".end", error(501, "NotImplemented")))
        deletion = start(one, "DELETE", "/v1/datasets/d", Body(b"", "application/json"))
        assert result(other, deletion).status == 204 and not bucket.faults

        solve = start(one, "POST", "/v1/solve", endless)
        other.call("DELETE", solve).json()
        assert result(other, solve).status == 410
        assert [other.call("DELETE", f"{job}/result").status for job in (put, deletion, solve)] == [204] * 3
        assert b"<Key>" not in bucket.direct("GET", "/bucket")
        assert "could not be stored" not in one.log.read_text()
