"""The paper's experiments, each as a study."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.estimators.controls import FrozenCoordinates
from qframe.estimators.monte_carlo import MonteCarlo
from qframe.integrators.cubature import Cubature, RichardsonRomberg
from qframe.models.base import Model
from qframe.payoffs.base import Payoff
from qframe.payoffs.declared import SmoothPayoff
from qframe.payoffs.evaluation import evaluate
from qframe.products.base import Product
from qframe.quantizers.base import Progress
from qframe.studies import drawing, published
from qframe.studies.columns import by_method, from_rows
from qframe.studies.convergence_study import compare, convergence, default_sizes
from qframe.studies.estimator_study import Candidate, estimators
from qframe.studies.problem import Problem
from qframe.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure


def _controlled(drivers: bool) -> Candidate:
    return lambda n: MonteCarlo(published.SAMPLES, [FrozenCoordinates(n, drivers=drivers)])


@attrs.frozen(eq=False)
class _Composed(SmoothPayoff):
    """`payoff(inward(x))`, for a smooth change of variable whose inverse is `outward`."""

    payoff: Payoff
    inward: Callable[[Array], Array]
    outward: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        return evaluate(self.payoff, self.inward(x))

    @property
    def breaks(self) -> Sequence[Real]:
        points = np.array(self.payoff.breaks, float)
        return tuple(self.outward(points[np.isfinite(points)]))


def on_both_grids(product: Product, model: Model, title: str, progress: Progress) -> Study:
    """The cubature on grids of the normal draw, and on grids of the asset's price."""
    trade = Problem(product, model)
    stated = trade.expectation(None)
    asset = model.law(product.maturity)
    assert isinstance(asset, Univariate)  # The paper's trades here are on one asset.
    if stated.law == asset:
        of_draw = _Composed(stated.payoff, asset.from_normal, asset.to_normal)
        normal, lognormal = Problem(of_draw, STANDARD_NORMAL, stated.discount), trade
    else:
        of_price = _Composed(stated.payoff, asset.to_normal, asset.from_normal)
        normal, lognormal = trade, Problem(of_price, asset, stated.discount)
    series = {"normal grid": (normal, Cubature), "log-normal grid": (lognormal, Cubature)}
    return compare(series, default_sizes(trade), None, title, progress)


def spread(extrapolated: bool, progress: Progress) -> Study:
    if not extrapolated:
        plain = {"normal grid": Cubature}
        return convergence(*published.SPREAD, methods=plain, title="Spread", progress=progress)
    methods = {"normal grids of N and 1.2 N": lambda n: RichardsonRomberg(n, ratio=1.2)}
    title = "Spread, with Richardson-Romberg"
    return convergence(*published.SPREAD, methods=methods, title=title, progress=progress)


def basket(assets: int, sizes: Sequence[int], runs: int, progress: Progress) -> Study:
    return estimators(
        *published.basket(assets),
        methods={"Gaussian controls": _controlled(True), "log-normal controls": _controlled(False)},
        sizes=sizes,
        samples=published.SAMPLES,
        runs=runs,
        title=f"Basket of {assets} assets: the effect of the grid's size",
        progress=progress,
    )


def basket_table(studies: dict[int, Study]) -> Study:
    """Our rows beside the printed ones. `gap` is between the means, in standard errors."""
    rows = []
    for assets, study in studies.items():
        for k, entry in enumerate(published.TABLE[assets]):
            ours = {name: column[k] for name, column in study.table.items()}
            error = np.hypot(ours["interval"], entry.interval) / 1.96
            rows.append(
                {"assets": assets}
                | {name: ours[name] for name in ("method", "size", *attrs.asdict(entry))}
                | {f"printed_{name}": figure for name, figure in attrs.asdict(entry).items()}
                | {"gap": (ours["mean"] - entry.mean) / error}
            )
    shown = [
        {name: row[name] for name in ("assets", "method", "size")}
        | {"printed_mean": f"{row['printed_mean']:.4f} ± {row['printed_interval']:.4f}"}
        | {"our_mean": f"{row['mean']:.4f} ± {row['interval']:.4f}", "gap": f"{row['gap']:+.1f}"}
        | {"printed_MSE": f"{row['printed_mse']:.4f}", "our_MSE": f"{row['mse']:.4f}"}
        for row in rows
    ]
    return Study(
        title="Baskets: the table of estimators",
        table=from_rows(rows),
        summary=from_rows(shown),
        reference=None,
        notes=(),
        draw=_draw_table,
    )


def _draw_table(figure: "Figure", study: Study) -> None:
    for axes, size in zip(figure.subplots(1, 2, sharey=True), (20, 200), strict=True):
        entries: list[tuple[Artist, str]] = []
        for k, (label, rows) in enumerate(by_method(study.table)):
            kept, style = np.isnan(rows["size"]) | (rows["size"] == size), drawing.style(k)
            (ours,) = axes.plot(rows["assets"][kept], rows["mse"][kept], markersize=4, **style)
            hollow = style | {"linestyle": "none", "fillstyle": "none", "markersize": 10}
            (theirs,) = axes.plot(rows["assets"][kept], rows["printed_mse"][kept], **hollow)
            entries += [(ours, f"{label}, ours"), (theirs, f"{label}, printed")]
        axes.set(yscale="log", xticks=list(published.TABLE))
        drawing.label_axes(axes, "assets", f"mean squared error at $N$ = {size}")
    drawing.legend(figure, entries, 3)
