"""Starts SeaweedFS, a real S3 server, on loopback. It takes the made-up keys test and test, or none."""

import json
import os
import socket
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from .server import Body, call

SERVICES = ("master", "volume", "filer", "s3")
IDENTITIES = [
    {"name": "test", "credentials": [{"accessKey": "test", "secretKey": "test"}], "actions": ["Admin"]},
    {"name": "anonymous", "actions": ["Admin"]},
]


def environment_for(port: int) -> dict[str, str]:
    """For a server whose bucket is on this port of loopback."""
    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1"}
    return {**keys, "AWS_ENDPOINT": f"http://127.0.0.1:{port}", "AWS_ALLOW_HTTP": "true", "no_proxy": "127.0.0.1"}


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        return [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class SeaweedFs:
    def __init__(self, folder: Path) -> None:
        names = [f"{service}.port{kind}" for service in SERVICES for kind in ("", ".grpc")]
        ports = dict(zip(names, free_ports(len(names)), strict=True))
        self.port = ports["s3.port"]
        settings = {"dir": folder, "ip": "127.0.0.1", "ip.bind": "127.0.0.1", "s3": "true", "s3.port.iceberg": 0}
        settings |= {"master.telemetry": "false", "master.volumeSizeLimitMB": 256, "volume.max": 30, **ports}
        (folder / "s3.json").write_text(json.dumps({"identities": IDENTITIES}))
        settings["s3.config"] = folder / "s3.json"
        command = ["weed", "server", *(f"-{name}={value}" for name, value in settings.items())]
        with (folder / "log").open("w") as log:
            self.process = subprocess.Popen(
                command, cwd=folder, stdout=log, stderr=log, env={"PATH": os.environ["PATH"]}
            )
        for _ in range(600):
            with suppress(OSError):
                call(self.port, "PUT", "/bucket")
                # Soon after its first upload, it may stall the next for a quarter of a minute.
                if self.takes_upload(pause=0) and self.takes_upload(pause=0.5):
                    call(self.port, "DELETE", "/bucket/ready")
                    return
            time.sleep(0.2)
        self.process.kill()
        raise RuntimeError(f"SeaweedFS did not start: {(folder / 'log').read_text()[-2000:]}")

    def takes_upload(self, pause: float) -> bool:
        time.sleep(pause)
        return call(self.port, "PUT", "/bucket/ready", Body(b"x" * 100_000, "text/plain")).status == 200

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
