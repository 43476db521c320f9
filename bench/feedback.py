"""Learning from feedback: `bench/run feedback FOLDER [scraped|tables|embeddings|million]...`.

Five rows are judged in each of ten rounds. A cell is the number of outliers among those fifty, as a share of the most
that is possible. The peers start from our order, and are trained again on each round's verdicts.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from .outliers import FAMILIES, Case
from .server import Array, Server, arrays, as_json
from .speed import row
from .tables import table

PATH = "/v1/datasets/d"
ROUNDS = 10
JUDGED = 5
Verdicts = dict[int, bool]
"""By row: whether it is an outlier."""


def share_of_hits(outlying: Array, review: Callable[[Verdicts], list[int]], wrong_share: float = 0) -> float:
    random = np.random.default_rng(0)
    verdicts: Verdicts = {}
    for _ in range(ROUNDS):
        verdicts |= {at: bool(outlying[at]) != (random.random() < wrong_share) for at in review(verdicts)}
    return float(outlying[list(verdicts)].sum() / min(ROUNDS * JUDGED, outlying.sum()))


def as_feedback(verdicts: Verdicts) -> dict[str, list[int]]:
    return {
        "outliers": [at for at, is_outlier in verdicts.items() if is_outlier],
        "inliers": [at for at, is_outlier in verdicts.items() if not is_outlier],
    }


def ours(server: Server, verdicts: Verdicts) -> list[int]:
    body = as_json(feedback=as_feedback(verdicts), review=JUDGED, top=0)
    return [point["id"] for point in server.call("POST", f"{PATH}/rank", body).json()["review"]]


def first_unjudged(order: Array, verdicts: Verdicts) -> list[int]:
    return [int(at) for at in order[: JUDGED + len(verdicts)] if at not in verdicts][:JUDGED]


def retrained(classifier: Any, points: Array, order: Array, verdicts: Verdicts) -> list[int]:
    """Until there are verdicts of both kinds, and among ties, the first `order` holds."""
    if len(set(verdicts.values())) == 2:
        chances = classifier.fit(points[list(verdicts)], list(verdicts.values())).predict_proba(points)[:, 1]
        order = order[np.argsort(-chances[order], kind="stable")]
    return first_unjudged(order, verdicts)


def measure(server: Server, case: Case) -> list[float]:
    server.call("PUT", PATH, case.body).json()
    order = np.argsort(server.call("POST", f"{PATH}/rank", order="input", top=0).json()["rows"]["rank"])[::-1]
    peers = RandomForestClassifier(random_state=0), LogisticRegression(max_iter=1000)
    return [
        share_of_hits(case.outlying, partial(first_unjudged, order)),
        share_of_hits(case.outlying, partial(ours, server)),
        share_of_hits(case.outlying, partial(ours, server), wrong_share=0.1),
        *(share_of_hits(case.outlying, partial(retrained, peer, case.points, order)) for peer in peers),
    ]


def million(server: Server) -> None:
    """Each round stores five verdicts, and asks for five more rows."""
    put = server.call("PUT", PATH, arrays(points=table(10**6))).seconds
    reply = server.call("POST", f"{PATH}/rank", review=JUDGED, top=0)
    first = reply.seconds
    rounds = []
    for _ in range(ROUNDS):
        verdicts = {point["id"]: point["id"] % 2 == 0 for point in reply.json()["review"]}
        stored = server.call("POST", f"{PATH}/feedback", as_json(**as_feedback(verdicts)))
        reply = server.call("POST", f"{PATH}/rank", review=JUDGED, top=0)
        rounds.append(stored.seconds + reply.seconds)
    print(f"A million rows: the PUT takes {put:.1f} s and the first review {first:.2f} s.")
    print(f"A round takes {min(rounds):.2f} to {max(rounds):.2f} s: at most 1/{put / max(rounds):.0f} of the PUT.")


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    row("", "No feedback", "depthrank", "One verdict in ten wrong", "Random forest", "Logistic regression")
    row(*["---"] * 6)
    with Server() as server:
        for family in sys.argv[2:] or ("scraped", "tables", "embeddings", "million"):
            if family == "million":
                million(server)
                continue
            folder, cases, _ = FAMILIES[family]
            results = [measure(server, case) for case in cases(Path(sys.argv[1]) / folder)]
            row(f"{family} ({len(results)})", *(f"{value:.3f}" for value in np.mean(results, axis=0)))


if __name__ == "__main__":
    main()
