"""The time that a table of numbers takes, beside scikit-learn's LOF: `bench/run tables`."""

import timeit
from functools import partial

import numpy as np
from sklearn.neighbors import LocalOutlierFactor
from sklearn.preprocessing import scale

from .server import Array, arrays
from .speed import measure, row


def table(count: int) -> Array:
    """Twenty columns in different units that follow from six factors, with some noise. Half of them are skewed."""
    random = np.random.default_rng(0)
    mixing = random.standard_normal((6, 20)) / np.sqrt(6)
    cells = random.standard_normal((count, 6)) @ mixing + 0.2 * random.standard_normal((count, 20))
    cells[:, ::2] = np.exp(cells[:, ::2])
    return cells * 10.0 ** (np.arange(20) % 5)


def main() -> None:
    row("Rows", "Seconds", "Peak MB", "With `scale=none`", "Peak MB", "LOF, seconds")
    row(*["---"] * 6)
    for count in (100_000, 1_000_000):
        cells = table(count)
        runs = [measure(arrays(points=cells), top=1, scale=chosen) for chosen in ("auto", "none")]
        figures = [figure for run in runs for figure in (f"{run.reply.seconds:.1f}", f"{run.megabytes:.0f}")]
        lof = partial(LocalOutlierFactor(n_jobs=2).fit, scale(cells))
        row(f"{count:,}", *figures, f"{timeit.timeit(lof, number=1):.1f}" if count <= 100_000 else "")


if __name__ == "__main__":
    main()
