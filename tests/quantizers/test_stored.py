import numpy as np
import pytest

import qframe as qf

# The two-point grid of the standard normal law in the published layout. It must always load.
TWO_POINTS = "0.5 -0.797885 0.18169 0.24131\n0.5 0.797885 0.18169 0.24131\n0 0 0.36338 0.48262\n"


def test_a_grid_survives_a_round_trip_bit_for_bit(tmp_path):
    grid = qf.quantize(qf.LogNormal(1, 0.5), 30)
    path = grid.save(tmp_path)
    assert path.name == "30_1_nopti"
    loaded = qf.Grid.load(path)
    assert np.array_equal(loaded.points, grid.points)
    assert np.array_equal(loaded.weights, grid.weights)
    assert qf.Grid.load(path, qf.LogNormal(1, 0.5)).distortion == pytest.approx(grid.distortion)


def test_a_saved_grid_has_the_published_layout(tmp_path):
    table = np.loadtxt(qf.quantize(qf.Normal(), 2).save(tmp_path))
    assert table == pytest.approx(np.loadtxt(TWO_POINTS.splitlines()), abs=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_folder_serves_affine_images_of_its_law(tmp_path, encoding):
    (tmp_path / "2_1_nopti").write_text(TWO_POINTS, encoding=encoding, newline="\r\n")
    method = qf.Cubature(2, quantizer=qf.StoredGrids(tmp_path))
    assert qf.expect(qf.Call(10), qf.Normal(10, 3), method=method).value == pytest.approx(
        1.5 * 0.797885
    )
    with pytest.raises(qf.InputError, match=r"nearest sizes there are \[2\]"):
        qf.StoredGrids(tmp_path).quantize(qf.Normal(), 3)
    with pytest.raises(qf.InputError, match="no shift or scaling"):
        qf.StoredGrids(tmp_path).quantize(qf.Uniform(), 2)


def test_a_grid_of_vectors_loads(tmp_path):
    (tmp_path / "2_2_nopti").write_text("0.5 -1 0 0 0\n0.5 1 0 0 0\n0 0 0 0 0\n")
    assert qf.Grid.load(tmp_path / "2_2_nopti").points.tolist() == [[-1, 0], [1, 0]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("3_1_nopti", TWO_POINTS, "not what its name says"),
        ("grid", TWO_POINTS.replace("0.5 ", "0.4 "), "sum to 0.8"),
        ("grid", TWO_POINTS.replace("-0.797885", "0.5"), "not those of its points"),
        ("grid", "weight point\n", "is not a grid"),
        ("grid", "", "0 rows"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(qf.InputError, match=message):
        qf.Grid.load(tmp_path / name, qf.Normal())
