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
# maturin's own command would compile everything again, because it resolves features without the tests' dependencies.
# Building an example too resolves them as `cargo test` does. maturin gets a copy, since other checks run the program.
REUSING_CARGO = """#!/bin/sh
set -e
[ "$1" = rustc ] || exec cargo "$@"
folder=$(dirname "$0")
cargo build --locked --bin depthrank --example digits --message-format json >"$folder/messages"
cp target/debug/depthrank "$folder"
grep -v '"kind":."example"' "$folder/messages" | sed "s|$(pwd -P)/target/debug/depthrank|$folder/depthrank|g"
"""


def version_in(path, table):
    return tomllib.loads((ROOT / path).read_text())[table]["version"]


def test_the_wheel_holds_the_program_and_needs_no_rust(tmp_path):
    version = version_in("Cargo.toml", "package")
    assert version == version_in("clients/python/pyproject.toml", "project")
    cargo = tmp_path / "cargo"
    cargo.write_text(REUSING_CARGO)
    cargo.chmod(0o755)
    building = {**os.environ, "MATURIN_PEP517_ARGS": "--profile dev", "CARGO": str(cargo)}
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
