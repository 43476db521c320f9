"""Labels from a few examples: `bench/run labels quality FOLDER|speed|memory`. Each part has `--help`."""

import argparse
from pathlib import Path

from .labels_quality import quality
from .labels_speed import memory, speed


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run labels")
    parts = parser.add_subparsers(required=True)

    part = parts.add_parser("quality", help="accuracy and calibration, beside graphlearning and scikit-learn")
    part.set_defaults(run=quality)
    part.add_argument("folder", type=Path, help="holds .npz files with the points X and the classes y")
    part.add_argument("--no-peers", dest="with_peers", action="store_false", help="skip the graph-based peers")

    part = parts.add_parser("speed", help="time on Fashion-MNIST: one request, and a round on a stored dataset")
    part.set_defaults(run=speed)
    part.add_argument("--no-peers", dest="with_peers", action="store_false", help="skip the peers")

    part = parts.add_parser("memory", help="peak memory with 10 and with 1,000 classes")
    part.set_defaults(run=memory)
    part.add_argument("--count", type=int, default=70_000, help="number of points")

    options = vars(parser.parse_args())
    run = options.pop("run")
    run(**options)


if __name__ == "__main__":
    main()
