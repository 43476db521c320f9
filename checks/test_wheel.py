"""The wheel, as a user without Rust gets it."""

import os
import subprocess
import sys
import tomllib

from bench.server import ROOT

FIRST_CALL = """
import depthrank, sys
assert depthrank.__file__.startswith(sys.prefix)
print(depthrank.Client().rank([[0], [1], [2]]).medians)
"""


def version_in(path, table):
    return tomllib.loads((ROOT / path).read_text())[table]["version"]


def test_the_wheel_holds_the_program_and_needs_no_rust(tmp_path):
    version = version_in("Cargo.toml", "package")
    assert version == version_in("clients/python/pyproject.toml", "project")
    # Unoptimised and without the optional formats, to save minutes. It is built in a folder of its own, so that it
    # does not replace the program that other checks are running.
    arguments = "--profile dev --config profile.dev.package.depthrank.opt-level=0 --no-default-features -F server"
    building = {**os.environ, "MATURIN_PEP517_ARGS": arguments, "CARGO_TARGET_DIR": str(ROOT / "target/wheel")}
    build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, ROOT]
    subprocess.run(build, env=building, check=True)
    (wheel,) = tmp_path.glob(f"depthrank-{version}-*.whl")

    scripts = tmp_path / "venv/bin"
    subprocess.run([sys.executable, "-m", "venv", scripts.parent], check=True)
    clean = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "DEPTHRANK_BINARY")}
    subprocess.run([scripts / "pip", "install", "--quiet", wheel], env=clean, check=True)
    without_rust = {"PATH": "", "HOME": str(tmp_path)}
    assert subprocess.check_output([scripts / "python", "-c", FIRST_CALL], env=without_rust) == b"{None: 1}\n"
    assert version.encode() in subprocess.check_output([scripts / "depthrank", "--version"], env=without_rust)
