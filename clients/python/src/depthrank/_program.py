"""The `depthrank` program, started on loopback for one client."""

import os
import re
import secrets
import shutil
import subprocess
import sysconfig
import tempfile
import time
import weakref
from pathlib import Path

from ._errors import DepthRankError

HOW_TO_INSTALL = (
    "the depthrank program was not found; install the wheel that holds it (`pip install .` at the top of a checkout "
    "builds one), set DEPTHRANK_BINARY to the program's path, or give Client the URL of a running server"
)


def search_path() -> str:
    """The wheel's own program comes first. Its folder is not on the PATH unless the environment is activated."""
    schemes = [sysconfig.get_default_scheme(), sysconfig.get_preferred_scheme("user")]
    scripts = [sysconfig.get_path("scripts", scheme) for scheme in schemes]
    # `pip install --target` puts it beside the package.
    beside = Path(__file__).parents[1] / "bin"
    cargo = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo") / "bin"
    return os.pathsep.join([str(beside), *scripts, os.environ.get("PATH", ""), str(cargo)])


class Program:
    def __init__(self, store: str | os.PathLike[str] | None) -> None:
        program = shutil.which(os.environ.get("DEPTHRANK_BINARY") or "depthrank", path=search_path())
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
