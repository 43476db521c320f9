"""Queries for similar points: `bench/run similar quality FOLDER|latency|wear FILE.npz`. Each part has `--help`."""

import argparse
from pathlib import Path

from .similar_latency import latency
from .similar_quality import quality
from .similar_wear import wear


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run similar")
    parts = parser.add_subparsers(required=True)

    part = parts.add_parser("quality", help="precision on labelled sets, beside nearest-neighbour queries")
    part.set_defaults(run=quality)
    part.add_argument("folder", type=Path, help="holds .npz files with the points X and the classes y")
    part.add_argument("--queries", type=int, default=100, help="queries of each kind on each set")

    part = parts.add_parser("latency", help="time and memory on synthetic embeddings, beside Faiss and igraph")
    part.set_defaults(run=latency)
    part.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000], help="numbers of points")
    part.add_argument("--queries", type=int, default=1000, help="queries of each kind on the idle server")
    part.add_argument("--seconds", type=float, default=40, help="duration of the changes; a fold starts every 30 s")
    part.add_argument("--baseline", type=Path, help="another binary, whose PUT and memory are also measured")
    part.add_argument("--no-peers", dest="with_peers", action="store_false", help="skip Faiss and igraph")

    part = parts.add_parser("wear", help="recall and precision during many changes")
    part.set_defaults(run=wear)
    part.add_argument("path", type=Path, help="an .npz file with the points X and the classes y")
    part.add_argument("--changes", type=int, default=100_000, help="points to add or delete in total")
    part.add_argument("--reports", type=int, default=5, help="measurements after the initial one")
    part.add_argument("--queries", type=int, default=500, help="points sampled for each measurement")

    options = vars(parser.parse_args())
    run = options.pop("run")
    run(**options)


if __name__ == "__main__":
    main()
