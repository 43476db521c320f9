"""The `depthrank` program, started on loopback for one client."""

import os
import re
import secrets
import shutil
import subprocess
import tempfile
import time
import weakref
from pathlib import Path

from ._errors import DepthRankError

HOW_TO_INSTALL = (
    "the depthrank program was not found; with Rust 1.95, run `cargo install --locked --path .` in a checkout of "
    "depthrank (or `cargo install --locked --git URL depthrank`), set DEPTHRANK_BINARY to the program's path, "
    "or give Client the URL of a running server"
)


class Program:
    def __init__(self, store: str | os.PathLike[str] | None) -> None:
        cargo = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo") / "bin"
        search = os.pathsep.join([os.environ.get("PATH", ""), str(cargo)])
        program = shutil.which(os.environ.get("DEPTHRANK_BINARY") or "depthrank", path=search)
        if program is None:
            raise DepthRankError("no_program", HOW_TO_INSTALL)
        folder = Path(tempfile.mkdtemp(prefix="depthrank-"))
        # Other users of the machine can reach loopback too.
        self.api_key = secrets.token_hex(16)
        flags = ["--bind", "127.0.0.1:0", "--store", os.fspath(store or folder / "store"), "--until-stdin-closes"]
        with (folder / "log").open("wb") as log:
            # In a session of its own, it outlives the Ctrl-C that stops one request.
            process = subprocess.Popen(
                [program, "serve", *flags],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env={**os.environ, "DEPTHRANK_API_KEY": self.api_key, "RUST_LOG": "info"},
                start_new_session=True,
            )
        self.stop = weakref.finalize(self, stop, process, folder, os.getpid())
        deadline = time.monotonic() + 30
        while not (found := re.search(r"listening on (http://[\d.:]+)[\s\"]", (folder / "log").read_text())):
            if process.poll() is not None or time.monotonic() > deadline:
                said = (folder / "log").read_text()
                self.stop()
                raise DepthRankError("no_program", f"{program} did not start: {said.strip()}")
            time.sleep(0.005)
        self.url = found[1]


def stop(process: "subprocess.Popen[bytes]", folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        process.kill()
        process.communicate()
        shutil.rmtree(folder, ignore_errors=True)
