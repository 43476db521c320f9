"""Noise in scans, beside statistical outlier removal (SOR).

bench/run scans quality FOLDER [DRAWS]    on each .las and .laz file of the folder
bench/run scans lidar                     false returns close to simulated spinning lidars
bench/run scans speed [POINTS] [THREADS]  time and memory on a simulated survey
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import laspy
import numpy as np
from scipy.spatial import KDTree
from scipy.stats import spearmanr
from sklearn.metrics import average_precision_score, f1_score

from .server import BINARY, Array, Server, arrays

MAX_SCAN_POINTS = 40_000
NOISES = ("scattered", "near the surface", "in clumps")
SOR_NEIGHBORS = 30
SOR_DEVIATIONS = 2.0
LIDARS = {"16 beams": (16, -15, 15, 0.2), "32 beams": (32, -30, 10, 0.2), "64 beams": (64, -24.8, 2, 0.5)}
"""The number of beams, their lowest and highest elevation, and the step in azimuth, in degrees."""
SENSOR_HEIGHT = 1.8
MAX_RANGE = 80.0


def sor(points: Array, workers: int = 1) -> tuple[Array, Array]:
    """The mean distance to the neighbours, and whether that is over two standard deviations above its mean."""
    spacing = KDTree(points).query(points, SOR_NEIGHBORS + 1, workers=workers)[0][:, 1:].mean(1)
    return spacing, spacing > spacing.mean() + SOR_DEVIATIONS * spacing.std()


def ours(server: Server, points: Array, surface: str = "true") -> tuple[Array, Array]:
    rows = server.rank(arrays(points=points), surface=surface, scale="none", order="input", top=0).json()["rows"]
    return -np.array(rows["depth"]), np.array(rows["outlier"])


def with_noise(scan: Array, kind: str, seed: int) -> tuple[Array, Array]:
    """Adds 1% of noise, none of it within three typical spacings of the scan. Also returns which rows are noise."""
    random, tree, count = np.random.default_rng(seed), KDTree(scan), len(scan) // 100
    spacing = np.median(tree.query(scan[::8], 9)[0][:, 1:].mean(1))

    def displaced(size: int, min_spacings: float, max_spacings: float) -> Array:
        directions = random.normal(size=(size, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        lengths = spacing * random.uniform(min_spacings, max_spacings, (size, 1))
        return scan[random.integers(len(scan), size=size)] + lengths * directions

    if kind == "scattered":
        noise = random.uniform(scan.min(0), scan.max(0), (4 * count, 3))
    elif kind == "near the surface":
        noise = displaced(6 * count, 4, 12)
    else:
        noise = np.repeat(displaced(count, 15, 60), random.integers(3, 25, count), axis=0)
        noise += spacing * random.normal(size=noise.shape)
    noise = noise[tree.query(noise)[0] > 3 * spacing][:count]
    return np.vstack([scan, noise]), np.arange(len(scan) + len(noise)) >= len(scan)


def compare(server: Server, cases: Iterable[tuple[str, Array, Array]]) -> None:
    print(f"{'':44}{'AP':>7}{'of SOR':>8}{'F1':>7}{'of SOR':>8}")
    table = []
    for name, points, is_noise in cases:
        results = ours(server, points), sor(points)
        precisions = [average_precision_score(is_noise, score) for score, _ in results]
        table.append(precisions + [f1_score(is_noise, flags) for _, flags in results])
        print("{:44}{:7.3f}{:8.3f}{:7.3f}{:8.3f}".format(name, *table[-1]), flush=True)
    print("{:44}{:7.3f}{:8.3f}{:7.3f}{:8.3f}".format("Mean", *np.mean(table, 0)))


def without_noise(server: Server, name: str, points: Array) -> None:
    score, flags = ours(server, points)
    order = spearmanr(score, ours(server, points, surface="false")[0]).statistic
    flagged = f"{flags.mean():.2%} flagged, SOR {sor(points)[1].mean():.2%}"
    print(f"{name}, no noise: {flagged}; rank correlation with surface=false {order:.3f}")


def quality(folder: str, draws: str = "1") -> None:
    whole = {path.name: laspy.read(path).xyz for path in sorted(Path(folder).glob("*.la[sz]"))}
    strips = {
        name: (xyz - xyz.mean(0))[xyz[:, 0].argsort(kind="stable")[:MAX_SCAN_POINTS]] for name, xyz in whole.items()
    }
    cases = (
        (f"{name}, {kind}, draw {seed}", *with_noise(strip, kind, seed))
        for seed in range(int(draws))
        for name, strip in strips.items()
        for kind in NOISES
    )
    with Server() as server:
        compare(server, cases)
        for name, points in whole.items():
            without_noise(server, f"{name}, {len(strips[name]):,} points", strips[name])
            if len(points) > MAX_SCAN_POINTS:
                without_noise(server, f"{name}, all {len(points):,} points", points)


def street(random: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """The opposite corners of boxes that stand on the ground: two buildings, cars and poles."""
    yield np.array([-70, 14, -SENSOR_HEIGHT]), np.array([70, 20, 8])
    yield np.array([-40, -30, -SENSOR_HEIGHT]), np.array([10, -18, 10])
    for size in [(4.2, 1.8, 1.5)] * 14 + [(0.25, 0.25, 6.0)] * 12:
        corner = np.array([random.choice([-1, 1]) * random.uniform(6, 50), random.uniform(-12, 10), -SENSOR_HEIGHT])
        yield corner, corner + size


def sweep(model: str, random: np.random.Generator) -> tuple[Array, Array]:
    """The direction and the range of each beam that returns in one revolution."""
    beams, lowest, highest, step = LIDARS[model]
    azimuth, elevation = np.radians(np.meshgrid(np.arange(0, 360, step), np.linspace(lowest, highest, beams)))
    azimuth += random.uniform(0, np.radians(step), (beams, 1))
    components = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
    directions = np.stack(components, -1).reshape(-1, 3)
    ranges = SENSOR_HEIGHT / np.maximum(-directions[:, 2], 1e-9)
    for low, high in street(random):
        crossings = np.sort([low / directions, high / directions], 0)
        entry, leaving = crossings[0].max(1), crossings[1].min(1)
        ranges = np.where((entry > 0) & (entry < leaving), np.minimum(ranges, entry), ranges)
    returns = ranges < MAX_RANGE
    return directions[returns], ranges[returns] + random.normal(0, 0.015, returns.sum())


def lidar() -> None:
    """As in snow or dust, a fraction of the beams return from 0.5 to 4 m."""
    random = np.random.default_rng(0)
    sweeps = {model: sweep(model, random) for model in LIDARS}
    cases = []
    for model, (directions, ranges) in sweeps.items():
        for fraction in (0.01, 0.04):
            early = random.uniform(0.5, 4, len(ranges))
            is_false = (random.random(len(ranges)) < fraction) & (early < ranges - 0.5)
            points = directions * np.where(is_false, early, ranges)[:, None]
            cases.append((f"{model}, {fraction:.0%} false returns", points, is_false))
    with Server() as server:
        compare(server, cases)
        for model, (directions, ranges) in sweeps.items():
            without_noise(server, model, directions * ranges[:, None])


def survey(count: int) -> laspy.LasData:
    """Hills with one point for each square metre, in flight strips. A fifth are in trees, and 0.1% are in the air."""
    random = np.random.default_rng(0)
    x, y = random.uniform(0, count**0.5, (2, count))
    z = 20 * np.sin(x / 90) * np.cos(y / 70) + random.normal(0, 0.03, count)
    is_wooded = (np.sin(x / 25) * np.sin(y / 35) > 0.2) & (random.random(count) < 0.6)
    z += is_wooded * random.uniform(8, 12, count) + (random.random(count) < 0.001) * random.uniform(20, 300, count)
    order = np.lexsort((x, y // 2))
    scan = laspy.create(point_format=6)
    scan.header.scales = np.full(3, 0.001)
    scan.x, scan.y, scan.z = x[order], y[order], z[order]
    scan.gps_time = np.arange(count) * 1e-5
    return scan


def measured(*arguments: object) -> tuple[float, int]:
    """The seconds and the peak resident bytes of a process. It is started by a fresh one, whose peak it inherits."""
    program = (
        "import json, resource, subprocess, sys, time; started = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(json.dumps([time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss]))"
    )
    seconds, kibibytes = json.loads(subprocess.check_output([sys.executable, "-c", program, *map(str, arguments)]))
    return seconds, 1024 * kibibytes


def speed(points: str = "1000000", threads: str = str(os.cpu_count())) -> None:
    count = int(points)
    with tempfile.TemporaryDirectory() as name:
        folder, scan = Path(name), survey(count)
        for file in ("in.las", "in.laz"):
            scan.write(folder / file)
        coordinates = scan.xyz
        started = time.perf_counter()
        sor(coordinates, int(threads))
        peer = time.perf_counter() - started
        del scan, coordinates
        print(f"{count:,} points, {threads} threads: SOR takes {peer:.1f} s, without reading or writing")
        cleaning = ("--order", "input", "--drop-outliers", "-o")
        jobs = {
            "LAS to the number of outliers": (folder / "in.las", "--top", 1),
            "LAS to a cleaned LAS": (folder / "in.las", *cleaning, folder / "out.las"),
            "LAZ to a cleaned LAZ": (folder / "in.laz", *cleaning, folder / "out.laz"),
        }
        for job, arguments in jobs.items():
            seconds, peak = measured(BINARY, "rank", *arguments, "--threads", threads)
            print(f"{job}: {seconds:.1f} s, {seconds / peer:.2f} times SOR, {peak / count:.0f} bytes a point")
        print(f"{1 - laspy.open(folder / 'out.laz').header.point_count / count:.3%} were dropped; 0.1% are noise")


def main() -> None:
    part, *arguments = sys.argv[1:] or [""]
    if part == "quality":
        quality(*arguments)
    elif part == "lidar":
        lidar()
    elif part == "speed":
        speed(*arguments)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main()
