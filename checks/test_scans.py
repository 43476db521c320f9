"""A scan comes back as it was sent, with its results. laspy and plyfile write the inputs and read the outputs."""

import io
import json
import subprocess

import laspy
import numpy as np
import plyfile
import pytest
from laspy.vlrs.known import WktCoordinateSystemVlr
from laspy.vlrs.vlrlist import VLRList

from bench.server import BINARY

WKT = 'PROJCS["ETRS89 / UTM zone 32N",AUTHORITY["EPSG","25832"]]'
NOISE_CLASS = 7
SIDE = 20


def terrain(side=SIDE):
    """A grid on a slope, and which of its points have been lifted far off it."""
    x, y = np.divmod(np.arange(side * side, dtype=float), side)
    is_noise = np.arange(side * side) % 97 == 5
    heights = np.random.default_rng(0).integers(10, 200, side * side)
    return np.column_stack([x, y, 0.125 * x + is_noise * heights]), is_noise


POINTS, IS_NOISE = terrain()


def run(source, *flags):
    return subprocess.run([BINARY, "rank", source, *flags], capture_output=True, text=True)


def rank(source, name, *flags):
    done = run(source, *flags, "-o", source.with_name(name))
    assert done.returncode == 0, done.stderr
    return source.with_name(name)


def depths(source):
    return np.array(json.loads(run(source, "--order", "input", "--top", "0").stdout)["rows"]["depth"], np.float32)


def survey(point_format, version, points=POINTS):
    """Every bit of every attribute is random."""
    header = laspy.LasHeader(point_format=point_format, version=version)
    header.scales, header.offsets, header.system_identifier = [0.001] * 3, [5e5, 5.4e6, 0], "a scanner"
    header.add_extra_dim(laspy.ExtraBytesParams("echo width", "u2", scales=[0.5], offsets=[1]))
    header.vlrs += [WktCoordinateSystemVlr(WKT), laspy.VLR("vendor", 1, "settings", b"abc")]
    record = header.point_format.dtype()
    array = np.frombuffer(bytearray(np.random.default_rng(0).bytes(len(points) * record.itemsize)), record)
    scan = laspy.LasData(header, laspy.PackedPointRecord(array, header.point_format))
    scan.x, scan.y, scan.z = (points + header.offsets).T
    if "gps_time" in record.names:
        scan.gps_time = np.arange(len(points)) / 7
    if point_format >= 9:
        # LASzip's own coder for waveforms does not survive a change of channel.
        scan.scanner_channel = np.zeros(len(points), np.uint8)
    if version == "1.4":
        scan.evlrs = VLRList([laspy.VLR("vendor", 2, "long", bytes(70_000))])
    return scan


def records(scan):
    listed = [*scan.header.vlrs, *(scan.evlrs or [])]
    return [(vlr.user_id, vlr.record_id, vlr.record_data_bytes()) for vlr in listed if vlr.user_id != "LASF_Spec"]


def assert_same_points(after, before, kept, but=()):
    for name in set(before.point_format.dimension_names) - set(but):
        np.testing.assert_array_equal(np.array(after[name]), np.array(before[name])[kept], name)


@pytest.mark.parametrize(
    "point_format, version, source, target",
    [
        (0, "1.2", "las", "las"),
        (1, "1.1", "laz", "las"),
        (3, "1.2", "laz", "laz"),
        (5, "1.3", "las", "laz"),
        (3, "1.4", "las", "las"),
        (6, "1.4", "las", "laz"),
        (8, "1.4", "laz", "laz"),
        (10, "1.4", "laz", "las"),
    ],
)
def test_las_keeps_its_points_and_records(tmp_path, point_format, version, source, target):
    survey(point_format, version).write(path := tmp_path / f"in.{source}")
    before = laspy.read(path)
    marked = laspy.read(rank(path, f"marked.{target}"))
    assert_same_points(marked, before, slice(None), but=["classification"])
    assert np.array_equal(marked.classification, np.where(IS_NOISE, NOISE_CLASS, before.classification))
    assert np.array_equal(marked.outlier, IS_NOISE) and np.array_equal(marked.depth, depths(path))

    clean = laspy.read(rank(path, f"clean.{target}", "--order", "input", "--drop-outliers"))
    assert_same_points(clean, before, ~IS_NOISE)
    assert np.array_equal([clean.header.mins, clean.header.maxs], [clean.xyz.min(0), clean.xyz.max(0)])
    returns = 15 if version == "1.4" else 5
    by_return = np.bincount(clean.return_number, minlength=16)[1:]
    assert np.array_equal(clean.header.number_of_points_by_return[:returns], by_return[:returns])
    for after in (marked, clean):
        assert records(after) == records(before) and after.header.are_points_compressed == (target == "laz")
        for field in ("version", "scales", "offsets", "system_identifier", "creation_date"):
            assert np.all(getattr(after.header, field) == getattr(before.header, field))


def test_laz_of_several_chunks_is_the_same_on_any_threads(tmp_path):
    points, is_noise = terrain(230)
    (before := survey(6, "1.4", points)).write(path := tmp_path / "in.laz")
    one, three = (rank(path, f"{threads}.laz", "--drop-outliers", "--threads", threads) for threads in "13")
    assert one.read_bytes() == three.read_bytes()
    assert_same_points(laspy.read(one, laz_backend=laspy.LazBackend.LazrsParallel), before, ~is_noise)


def test_taken_names_get_a_prefix_and_undescribed_bytes_stay(tmp_path):
    survey(1, "1.2").write(path := tmp_path / "in.las")
    twice = laspy.read(rank(rank(path, "once.las"), "twice.las"))
    assert np.array_equal(twice.depthrank_depth, twice.depth) and np.array_equal(twice.depthrank_outlier, IS_NOISE)
    raw = np.array(laspy.read(path).points.array["echo width"])
    path.write_bytes(path.read_bytes().replace(b"LASF_Spec", b"forgotten"))
    after = laspy.read(rank(path, "out.las"))
    assert np.array_equal(after.outlier, IS_NOISE) and after.bytes_from_28.tobytes() == raw.tobytes()


def mesh(path, text=False, byte_order="<", points=POINTS):
    """The faces come first, and the vertices have a list among their properties."""
    fields = [("x", "f8"), ("y", "f4"), ("z", "f4"), ("views", "O"), ("red", "u1"), ("intensity", "f4")]
    rows = [(*point, np.arange(row % 3, dtype="i4"), row % 256, row / 8) for row, point in enumerate(points)]
    corners = [row for row in range(len(points) - SIDE) if (row + 1) % SIDE]
    faces = [(np.array([row, row + 1, row + SIDE], "i4"), row) for row in corners]
    elements = {
        "face": np.array(faces, [("vertex_indices", "O"), ("material", "i2")]),
        "vertex": np.array(rows, fields),
        "edge": np.array([(row, row + 1) for row in corners], [("vertex1", "i4"), ("vertex2", "u2")]),
        "range_grid": np.array([(np.array([row], "i4"),) for row in range(len(points))], [("vertex_indices", "O")]),
    }
    described = [plyfile.PlyElement.describe(data, name) for name, data in elements.items()]
    plyfile.PlyData(described, text, byte_order, comments=["crs EPSG:25832"], obj_info=["scanner 7"]).write(path)
    return plyfile.PlyData.read(path)


def cells(element, names):
    return [[np.asarray(row[name]).tolist() for name in names] for row in element]


# plyfile writes scalars beside a list in the machine's byte order, so big-endian files have a test of their own.
@pytest.mark.parametrize("text", [True, False])
def test_ply_keeps_its_elements_and_loses_only_the_faces_of_dropped_vertices(tmp_path, text):
    before = mesh(path := tmp_path / "in.ply", text)
    names = before["vertex"].data.dtype.names
    marked = plyfile.PlyData.read(rank(path, "marked.ply"))
    for element in before:
        assert cells(marked[element.name], element.data.dtype.names) == cells(element, element.data.dtype.names)
    assert np.array_equal(marked["vertex"]["outlier"], IS_NOISE)
    assert np.array_equal(marked["vertex"]["depth"], depths(path))

    clean = plyfile.PlyData.read(rank(path, "clean.ply", "--drop-outliers"))
    assert (clean.text, clean.comments, clean.obj_info) == (text, before.comments, before.obj_info)
    assert cells(clean["vertex"], names) == cells(before["vertex"][~IS_NOISE], names)
    old_rows = np.flatnonzero(~IS_NOISE)
    faces = [(corners.tolist(), material) for corners, material in before["face"] if not IS_NOISE[corners].any()]
    assert [(old_rows[corners].tolist(), material) for corners, material in clean["face"]] == faces
    edges = [list(ends) for ends in before["edge"] if not IS_NOISE[list(ends)].any()]
    assert [old_rows[list(ends)].tolist() for ends in clean["edge"]] == edges
    pixels = [old_rows[pixel].tolist() for pixel in clean["range_grid"]["vertex_indices"]]
    assert pixels == [[] if is_noise else [row] for row, is_noise in enumerate(IS_NOISE)]


def test_big_endian_ply_with_skipped_points_over_http(server):
    vertices = np.rec.fromarrays(POINTS.T.copy(), names="x,y,z")
    vertices.z[0] = np.nan
    edges = np.array([(4, 5), (6, 300)], [("vertex1", "i4"), ("vertex2", "i4")])
    elements = [plyfile.PlyElement.describe(vertices, "vertex"), plyfile.PlyElement.describe(edges, "edge")]
    plyfile.PlyData(elements, byte_order=">").write(sent := io.BytesIO())
    target = f"{server.url}/v1/rank?missing=skip&drop_outliers=true"
    command = ["curl", "-sS", "--noproxy", "*", target, "-H", "Accept: application/x-ply", "--data-binary", "@-"]
    after = plyfile.PlyData.read(io.BytesIO(subprocess.check_output(command, input=sent.getvalue())))
    np.testing.assert_array_equal(after["vertex"]["z"], vertices.z[~IS_NOISE])
    assert np.flatnonzero(np.isnan(after["vertex"]["depth"])).tolist() == [0]
    assert after.byte_order == ">" and after["edge"].data.tolist() == [(5, 296)]


@pytest.mark.parametrize("point_format", [3, 8])
def test_las_becomes_ply_with_every_attribute(tmp_path, point_format):
    (before := survey(point_format, "1.4")).write(path := tmp_path / "in.laz")
    after = plyfile.PlyData.read(rank(path, "out.ply", "--drop-outliers"))
    for name in before.point_format.dimension_names:
        expected = np.array(before[name.lower()])[~IS_NOISE]
        np.testing.assert_array_equal(after["vertex"][name.lower().replace(" ", "_")], expected, name)
    assert after.comments == [f"crs {WKT}"]


def test_ply_becomes_las_on_a_fine_grid(tmp_path):
    before = mesh(path := tmp_path / "in.ply", points=POINTS / 3 + [5e6, 0, 0])["vertex"]
    assert "rounded" in run(path, "-o", tmp_path / "out.laz").stderr
    after = laspy.read(tmp_path / "out.laz")
    # An extent of about 200 gives a grid of 1e-7, so rounding moves a coordinate by up to half of that.
    np.testing.assert_allclose(after.xyz, np.column_stack([before[axis] for axis in "xyz"]), rtol=0, atol=6e-8)
    assert np.array_equal(after.red, before["red"]) and np.array_equal(after.ply_intensity, before["intensity"])
    assert np.array_equal(after.classification, NOISE_CLASS * IS_NOISE)
    assert np.array_equal(after.header.maxs, after.xyz.max(0))


def test_records_that_contradict_the_file_are_refused_and_leave_no_output(tmp_path):
    survey(6, "1.4").write(path := tmp_path / "in.las")
    content = path.read_bytes()
    extra_type = content.index(b"echo width") - 2
    # The header's length, the number of records, the offset and number of extended ones, and an extra field's type.
    for offset, patch in [
        (94, b"\x10\0"),
        (100, b"\xff" * 4),
        (235, b"\xff" * 8),
        (243, b"\x09"),
        (extra_type, b"\x0a"),
    ]:
        path.write_bytes(content[:offset] + patch + content[offset + len(patch) :])
        done = run(path, "-o", tmp_path / "out.laz")
        assert done.returncode != 0 and "damaged" in done.stderr and list(tmp_path.iterdir()) == [path]
