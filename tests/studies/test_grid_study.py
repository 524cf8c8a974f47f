import numpy as np
import pytest

import qframe as qf
from qframe import studies


def test_a_uniform_grid_is_at_its_limits_already():
    table = studies.grid(qf.quantize(qf.Uniform(0, 2), 4)).table
    assert table["lower"] == pytest.approx([0, 0.5, 1, 1.5])
    assert table["upper"] == pytest.approx([0.5, 1, 1.5, 2])
    for name, value in ("weight", 0.25), ("distortion", 1 / 192):
        assert [*table[name], *table[f"{name}_limit"]] == pytest.approx([value] * 8)


@pytest.mark.parametrize(
    ("make", "note"),
    [
        (lambda: qf.quantize(qf.Normal(), 1), None),
        (lambda: qf.quantize(qf.LogNormal(0, 2), 20_000), None),
        (lambda: qf.quantize(qf.Gamma(0.5), 50), None),
        (lambda: qf.quantize(qf.Empirical(np.arange(50.0)), 5), "no density"),
        (lambda: qf.quantize(qf.Normal(3, 0), 5), "no density"),
        (lambda: qf.Grid([1, 2], [0.5, 0.5]), "no law"),
        (lambda: qf.Grid.from_points(qf.Normal(), [-1, 0.2, 3]), "this is not one"),
        (lambda: qf.Newton(power=1).quantize(qf.Normal(), 9), "this is not one"),
    ],
)
def test_any_grid_of_scalars_can_be_drawn_and_says_what_it_lacks(make, note, tmp_path):
    notes = studies.grid(grid := make()).notes
    assert note in notes[0] if note else not notes
    assert studies.plot_grid(grid, tmp_path / "grid.svg").read_text().count("<path") > 10


def test_what_cannot_be_drawn_is_refused(tmp_path):
    with pytest.raises(qf.InputError, match="takes a Grid"):
        studies.grid([[0, 1], [1, 0]])
    with pytest.raises(qf.InputError, match=r"must end in one of \.png"):
        studies.plot_grid(qf.quantize(qf.Normal(), 3), tmp_path / "grid.csv")
