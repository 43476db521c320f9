"""Flags, p-values and reasons: `bench/run verdicts FOLDER [clean|errors|junk|alarms|cost...]`.

The folder is that of `bench/run outliers`.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import IsolationForest
from sklearn.metrics import f1_score
from sklearn.neighbors import LocalOutlierFactor

from . import data, sentences
from .outliers import entry_errors, labelled, of_table
from .server import Array, Body, Server, arrays, as_json
from .speed import row
from .tables import table

Shape = tuple[int, int]
RATE = 0.01


def uneven_clusters(random: np.random.Generator, shape: Shape) -> Array:
    cluster = random.choice(3, shape[0], p=[0.6, 0.3, 0.1])
    centres = 8 * random.standard_normal((3, shape[1]))
    return centres[cluster] + random.standard_normal(shape) * np.array([1, 0.3, 2])[cluster, None]


CLEAN: dict[str, Callable[[np.random.Generator, Shape], Array]] = {
    "Gaussian": lambda random, shape: random.standard_normal(shape),
    "Uniform": lambda random, shape: random.random(shape),
    "Log-normal": lambda random, shape: random.lognormal(size=shape),
    "Counts": lambda random, shape: random.poisson(3, shape),
    "Ratings": lambda random, shape: random.choice([1, 2, 3, 4, 5], shape, p=[0.05, 0.08, 0.17, 0.3, 0.4]),
    "Mostly zeros": lambda random, shape: random.lognormal(3, 0.7, shape) * (random.random(shape) < 0.25),
    "Uneven clusters": uneven_clusters,
}


def flags(server: Server, body: Body, **options: Any) -> Array:
    return np.array(server.rank(body, order="input", top=0, **options).json()["rows"]["outlier"], bool)


def clean(server: Server, _: Path) -> None:
    """The share flagged among 10,000 rows or more, in as many draws as that takes."""
    widths = [1, 2, 5, 20, 100, 1000]
    row("Columns", *widths)
    for name, draw in CLEAN.items():
        for count in (30, 300, 1000, 10_000):
            random = np.random.default_rng(count)
            draws = range(min(10_000 // count, 100))
            found = [[flags(server, arrays(points=draw(random, (count, width)))) for _ in draws] for width in widths]
            row(f"{name}, {count:,} rows", *(f"{np.mean(own):.2%}" for own in found))


def errors(server: Server, folder: Path) -> None:
    results, named = [], []
    for case in entry_errors(folder / "scraped"):
        points = server.rank(case.body, explain=True, min_outlyingness=5).json()["rankings"][0]["points"]
        ours = np.isin(np.arange(len(case.outlying)), [point["id"] for point in points if point["outlier"]])
        peers = [peer.fit_predict(case.points) < 0 for peer in (LocalOutlierFactor(), IsolationForest(random_state=0))]
        results.append([[f1_score(case.outlying, own), own[~case.outlying].mean()] for own in (ours, *peers)])
        for point in points:
            if point["id"] in case.spoilt_columns:
                first = [reason["column"] for reason in point["reasons"][:1]]
                named.append(first == [case.spoilt_columns[point["id"]]])
    for name, (f1, false_alarms) in zip(["depthrank", "LOF", "Isolation forest"], np.mean(results, 0), strict=True):
        row(name, f"F1 {f1:.3f}", f"{false_alarms:.2%} of sound rows flagged")
    halves = [np.mean(results[at::2], 0)[0, 0] for at in (0, 1)]
    print(f"F1 on every other table {halves[0]:.3f}, and on the rest {halves[1]:.3f}")
    print(f"The first reason names the spoilt cell for {np.mean(named):.3f} of the {len(named)} errors found")


def junk(server: Server, _: Path) -> None:
    """Sentences with 2% of junk: the share of it that is flagged, and of the sentences."""
    texts, topics = sentences.wordnet_glosses()
    random = np.random.default_rng(7)
    corpora = {
        "One topic (animals)": np.flatnonzero(topics == 5),
        "Another (food)": np.flatnonzero(topics == 13),
        "Four topics": np.flatnonzero(np.isin(topics, [5, 8, 13, 20])),
        "All 45": np.arange(len(texts)),
    }
    row("", "Scraps of the web", "Random letters", "Random directions", "Sentences flagged, at most")
    for embed in (sentences.minilm, sentences.wordllama):
        scraps = embed(sentences.junk(400, seed=7))
        for name, rows in corpora.items():
            sound = embed([texts[at] for at in random.choice(rows, 2450, replace=False)])
            kinds = [scraps[:50], scraps[::8], sentences.unit_rows(random.standard_normal((50, sound.shape[1])))]
            found = [flags(server, arrays(points=np.vstack([sound, kind]))) for kind in kinds]
            false_alarms = max(own[:2450].mean() for own in [*found, flags(server, arrays(points=sound))])
            row(f"{embed.__name__}: {name}", *(f"{own[2450:].mean():.0%}" for own in found), f"{false_alarms:.2%}")


Rows = Callable[[Array], Body]
"""Makes a body of some rows of a data set."""


def exchangeable(folder: Path) -> Iterator[tuple[str, int, Rows]]:
    def of_frame(frame: pd.DataFrame) -> tuple[int, Rows]:
        return len(frame), lambda rows: of_table(frame.iloc[rows], np.empty(0)).body

    def of_arrays(points: Array, labels: Array | None) -> tuple[int, Rows]:
        return len(points), lambda rows: arrays(points=points[rows], labels=None if labels is None else labels[rows])

    for frame, _ in labelled(folder / "scraped"):
        if len(frame) >= 2000:
            yield "Scraped tables", *of_frame(frame)
    for frame, _ in labelled(folder / "mixed"):
        if len(frame) >= 2000:
            yield "Mixed tables", *of_frame(frame)
    for name, (points, labels) in {"Fashion-MNIST": data.fashion(), "Glosses": data.glosses()}.items():
        yield name, *of_arrays(points, None)
        yield f"{name}, in classes", *of_arrays(points, labels)


def alarms(server: Server, folder: Path) -> None:
    """Half of the rows are stored, and the others scored; then again after adding a fifth and deleting a tenth."""
    path = "/v1/datasets/alarms"
    found: dict[str, list[list[list[bool]]]] = {}
    for name, count, body in exchangeable(folder):
        rows = np.random.default_rng(0).permutation(count)[:60_000]
        stored, added, new = np.split(rows, [len(rows) // 2, len(rows) * 6 // 10])
        deletion = as_json(ids=list(range(len(stored) // 10)))
        changes = [("POST", f"{path}/points", body(added)), ("POST", f"{path}/points/delete", deletion)]
        flagged = []
        for requests in ([("PUT", path, body(stored))], changes):
            for request in requests:
                server.call(*request).json()
            points = server.call("POST", f"{path}/score", body(new), false_alarm_rate=RATE).json()["points"]
            flagged.append([point["outlier"] for point in points])
        found.setdefault(name, []).append(flagged)
    row(f"Asking for {RATE:.0%}", "Rows scored", "Flagged", "After changes", "The most in one set")
    for name, sets in found.items():
        pooled = np.hstack(sets)
        most = max(np.mean(own) for own in sets)
        row(f"{name} ({len(sets)})", f"{pooled.shape[1]:,}", *(f"{own:.2%}" for own in pooled.mean(1)), f"{most:.2%}")


def cost(server: Server, _: Path) -> None:
    body = arrays(points=table(1_000_000))
    seconds = [[server.rank(body, bottom=1000, explain=explain).seconds for explain in (0, 1)] for _ in range(3)]
    plain, explained = np.median(seconds, 0)
    print(f"A million rows take {plain:.1f} s; explaining the last 1,000 adds {explained / plain - 1:.1%}")


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {part.__name__: part for part in (clean, errors, junk, alarms, cost)}
    with Server() as server:
        for name in sys.argv[2:] or parts:
            parts[name](server, Path(sys.argv[1]))


if __name__ == "__main__":
    main()
