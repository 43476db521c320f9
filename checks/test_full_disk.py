"""A store that takes no more, by a limit on the size of files."""

import numpy as np

from bench.server import Server, arrays

PATH = "/v1/datasets/d"


def test_a_change_that_finds_no_room_is_refused_and_all_earlier_ones_are_kept(tmp_path):
    random = np.random.default_rng(0)
    # In blocks of 512 bytes. The file fits, but not once the log is folded into it.
    limited = ["sh", "-c", "trap '' XFSZ; ulimit -f 100; exec \"$@\"", "sh"]
    with Server("--store", tmp_path, wrapper=limited) as server:
        server.call("PUT", PATH, arrays(points=random.random((100, 40)))).json()
        statuses = [
            server.call("POST", f"{PATH}/points", arrays(points=random.random((1, 40)))).status for _ in range(90)
        ]
        kept = statuses.count(200)
        assert 10 < kept < 90 and statuses[kept:] == [507] * (90 - kept)
        assert server.call("GET", f"{PATH}/medians").json()["graph"]["points"] == 100 + kept
        server.process.terminate()
        assert server.process.wait() == 0 and "could not be folded" in server.log.read_text()
    with Server("--store", tmp_path) as server:
        added = server.call("POST", f"{PATH}/points", arrays(points=random.random((1, 40)))).json()
        assert added["graph"]["points"] == 101 + kept
