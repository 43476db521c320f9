"""The rules of docs/architecture.md that the compiler does not enforce."""

import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src"


def module_of(path):
    return tuple(part for part in path.relative_to(SOURCE).with_suffix("").parts if part not in ("mod", "lib"))


CODE = {
    module_of(path): re.sub(r"//.*|pub\(in [\w:]+\)", "", path.read_text()).split("#[cfg(test)]\nmod tests {")[0]
    for path in SOURCE.rglob("*.rs")
    if path.stem not in ("main", "tests", "fixtures")
}


def named_paths(module):
    """Every path into the crate that a file names, with braces multiplied out."""
    children = [other[-1] for other in CODE if other and other[:-1] == module]
    starts = "|".join(["crate", "super", *children])
    for stem, names in re.findall(
        rf"(?<![\w:])((?:{starts})(?=::)(?:::\w+)*)(?:::\{{([^}}]*)\}}|(?<=\w)(?!\w))", CODE[module]
    ):
        parts = stem.split("::")
        base = {"crate": (), "super": module[:-1]}.get(parts[0], (*module, parts[0]))
        for name in re.findall(r"\w+", names) or [""]:
            yield (*base, *parts[1:], name)


def file_of(path):
    """The file that defines what a path names, through a folder's re-exports."""
    module = next(path[:length] for length in range(len(path), -1, -1) if path[:length] in CODE)
    name = path[len(module)] if len(path) > len(module) else ""
    exported = re.search(rf"pub(?:\(\w+\))? use (\w+)::[^;]*\b{name}\b", CODE[module]) if name else None
    return (*module, exported[1]) if exported else module


IMPORTS = {module: {file_of(path) for path in named_paths(module)} - {module, ()} for module in CODE if module}


def test_no_files_import_each_other_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)


def test_a_folder_imports_only_from_the_rows_below_its_own():
    rows = re.findall(r"^\| (`.*?) \|", (SOURCE.parent / "docs/architecture.md").read_text().split("\n## ")[0], re.M)
    row_of = {name: row for row, cell in enumerate(rows) for name in re.findall(r"`(\w+)", cell)}
    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if module[0] != other[0] and row_of[module[0]] >= row_of[other[0]] < len(rows) - 1
    ]
    assert upward == []


def test_no_two_types_share_a_name():
    pattern = r"^(?:pub(?:\(\w+\))? )?(?:struct|enum|trait|type) (\w+)"
    names = Counter(name for code in CODE.values() for name in re.findall(pattern, code, re.M))
    assert [name for name, count in names.items() if count > 1] == []
