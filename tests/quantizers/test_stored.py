import numpy as np
import pytest

import qframe as qf

# The two-point grid of the standard normal law, as published and as release 1 saved it.
TWO_POINTS = "0.5 -0.797885 0.36338 0.48262\n0.5 0.797885 0.36338 0.48262\n0 0 0.36338 0.48262\n"
RELEASE_1 = "0.5 -0.797885 0.18169 0.24131\n0.5 0.797885 0.18169 0.24131\n0 0 0.36338 0.48262\n"
ONE_ERROR = "0.5 -0.797885 0.36338\n0.5 0.797885 0.36338\n0 0 0.36338\n"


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
        ("grid", "0.5 -1 1 1\n0.49999 1 1 1\n0.00001 5 1 1\n", "cut short"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(qf.InputError, match=message):
        qf.Grid.load(tmp_path / name, qf.Normal())


@pytest.mark.parametrize(
    ("text", "saved"), [(TWO_POINTS, TWO_POINTS), (RELEASE_1, TWO_POINTS), (ONE_ERROR, ONE_ERROR)]
)
def test_each_layout_loads_whole_under_any_name_and_is_saved_as_published(tmp_path, text, saved):
    (tmp_path / "grid").write_text(text)
    grid = qf.Grid.load(tmp_path / "grid")
    assert grid.points.tolist() == [-0.797885, 0.797885]
    assert grid.local_distortions == pytest.approx([0.5 - 1 / np.pi] * 2, abs=1e-5)
    assert np.loadtxt(grid.save(tmp_path)) == pytest.approx(np.loadtxt(saved.splitlines()))


def test_errors_that_do_not_add_up_to_their_total_are_left_out(tmp_path):
    (tmp_path / "grid").write_text(TWO_POINTS.replace("0 0 0.36338", "0 0 0.5"))
    assert qf.Grid.load(tmp_path / "grid").distortion is None


def test_a_grid_without_errors_keeps_its_dimension_under_any_name(tmp_path):
    grid = qf.Grid([[-1, 0], [1, 0]], [0.5, 0.5])
    assert qf.Grid.load(grid.save(tmp_path / "grid")) == grid


def test_published_grids_load_under_any_name_and_are_saved_as_they_were(shared, tmp_path):
    for path in shared.glob("grids/*_nopti"):
        size, dimension = map(int, path.name.split("_")[:2])
        (tmp_path / "renamed").write_bytes(path.read_bytes())
        grid, table = qf.Grid.load(path), np.loadtxt(path)
        assert qf.Grid.load(tmp_path / "renamed") == grid
        assert grid.points.reshape(size, -1).shape == (size, dimension)
        assert grid.distortion == pytest.approx(table[-1, 1 + dimension], rel=1e-4)
        assert np.loadtxt(grid.save(tmp_path)) == pytest.approx(table, rel=1e-4)
    computed = np.loadtxt(qf.quantize(qf.Normal(), 10).save(tmp_path))
    assert computed == pytest.approx(np.loadtxt(shared / "grids" / "10_1_nopti"), abs=1e-9)
