"""Remakes the paper's figures and table, and a page that compares them with the printed ones."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from qframe.api import price
from qframe.core.errors import InputError
from qframe.core.estimate import ScalarEstimate
from qframe.quantizers.base import Progress
from qframe.studies import drawing, experiments, page, published
from qframe.studies.columns import by_method, from_rows
from qframe.studies.problem import checked_runs
from qframe.studies.study import Study

_BIAS_SIZES = (10, 14, 20, 30, 50, 70, 100, 140, 200)
# Roughly each step's share of the time. A basket's step is named by its number of assets.
_SHARES = {"call": 2, "put_on_call": 3, "spread": 1, "extrapolated": 1, "bias": 33}
_SHARES |= {"2": 7, "3": 9, "5": 14, "10": 30}


def paper(
    folder: str | os.PathLike[str], *, runs: int = published.RUNS, progress: Progress | None = None
) -> dict[str, Study]:
    """Remake every figure and the table of Lemaire, Montes and Pagès, and return them by name.

    `folder` gets a CSV and a PNG of each name, and a self-contained `index.html`. Without
    matplotlib it gets no plots, and a warning says what to install.

    Args:
        folder: It is made if need be. Files of the same names in it are replaced.
        runs: The independent runs behind each figure of a basket.
        progress: Is called with the fraction that is done.
    """
    runs, folder = checked_runs("paper", runs), Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}.") from None
    can_draw, done = drawing.available(), 0
    studies: dict[str, Study] = {}
    pictures: dict[str, str] = {}

    def step(name: str) -> Progress:
        nonlocal done
        start, done = done, done + _SHARES[name]
        return lambda part: progress and progress((start + part * _SHARES[name]) / 100)

    def keep(name: str, study: Study) -> None:
        studies[name] = study
        study.save(folder / f"{name}.csv")
        png = drawing.rendered(study.figure(), ".png") if can_draw else None
        if png:
            page.write(folder / f"{name}.png", png)
        pictures[name] = page.picture(png, study.title)

    for name, (product, model) in ("call", published.CALL), ("put_on_call", published.PUT_ON_CALL):
        title = name.replace("_", "-").capitalize()
        keep(name, experiments.on_both_grids(product, model, title, step(name)))
    keep("spread", experiments.spread(False, step("spread")))
    keep("spread_extrapolated", experiments.spread(True, step("extrapolated")))
    baskets = {d: experiments.basket(d, (20, 200), runs, step(str(d))) for d in published.TABLE}
    keep("basket_table", experiments.basket_table(baskets))
    keep("basket_bias", experiments.basket(3, _BIAS_SIZES, runs, step("bias")))
    parts = [*_opening(studies), *_cubatures(studies, pictures), *_basket_prices(baskets)]
    parts += _estimators(studies, pictures, runs)
    page.write(folder / "index.html", page.document("The paper's experiments, remade", parts))
    return studies


def _reference(study: Study) -> ScalarEstimate:
    assert study.reference is not None
    return study.reference


def _opening(studies: Mapping[str, Study]) -> Iterator[str]:
    yield page.paragraph(
        f"Every figure marked “printed” is from {published.SOURCE}. All the others were computed "
        "for this page. The paper's plots come without their data, so ours are set beside its "
        "prices and its orders of convergence."
    )
    yield page.heading("Reference prices")
    rows = []
    for name, text in published.PRICES.items():
        ours, digits = _reference(studies[name]), len(text.partition(".")[2])
        agrees = "yes" if f"{ours.value:.{digits}f}" == text else "no"
        rows.append(
            {"trade": studies[name].title, "printed": text, "ours": f"{ours.value:.11f}"}
            | {"our_error": f"{ours.error:.0e}", "all_printed_digits_agree": agrees}
        )
    yield page.table(from_rows(rows))
    gap = _reference(studies["put_on_call"]).value - float(published.PRICES["put_on_call"])
    yield page.paragraph(
        f"The printed put-on-call is off by {abs(gap):.1e}. That is near the errors of the "
        "finest grids below, so they are measured against our price."
    )


def _cubatures(studies: Mapping[str, Study], pictures: Mapping[str, str]) -> Iterator[str]:
    def ratio(name: str) -> float:
        normal, lognormal = (rows["scaled_error"] for _, rows in by_method(studies[name].table))
        return float(normal.mean() / lognormal.mean())

    texts = {
        "call": (
            "Spot 100, strike 80, volatility 50%, rate 10%, one year. The paper reports order 2 on "
            "both grids, and the smaller error on the log-normal one. Here the mean of N² × error "
            f"on the normal grid is {ratio('call'):.1f} times that on the log-normal grid. The "
            "error swings with the place of the strike in its cell, so orders are fitted to its "
            "envelope."
        ),
        "put_on_call": (
            "A one-month put of strike 6.5 on a six-month call of strike 100; spot 100, volatility "
            "20%, rate 3%. The paper reports order 2, and no gain from the log-normal grid. Here "
            f"the same ratio of means is {ratio('put_on_call'):.1f}. We quantize the price at the "
            "put's maturity T₁, whose logarithm has the variance σ²T₁; the paper writes that law "
            "with T and σ√T."
        ),
        "spread": (
            "Strike 10, ten years; two spots of 100, volatilities 50%, correlation 0.5, rate 2%. "
            "Conditioning on the second asset leaves a smooth function of one normal draw, so "
            "N² × error settles. The paper reports order 2."
        ),
        "spread_extrapolated": (
            "Two grids cancel the term in 1/N². The paper proves every order below 3, and "
            "reports 3. The dip is where the error changes sign."
        ),
    }
    for number, (name, text) in enumerate(texts.items(), 1):
        study = studies[name]
        yield page.heading(f"Figure {number}. {study.title}")
        yield from (page.paragraph(text), pictures[name])
        yield page.table(study.summary)
        yield from map(page.paragraph, study.notes[1:])


def _basket_prices(baskets: Mapping[int, Study]) -> Iterator[str]:
    yield page.heading("Baskets: the strike")
    yield page.paragraph(
        "Asset i of d has the spot 100, the volatility i/(d+1) and a weight in proportion to i; "
        "correlation 0.5, rate 2%, one year. The paper gives the strike as "
        f"{published.PRINTED_STRIKE}, but its prices are those of the strike {published.STRIKE}, "
        "which we therefore use."
    )
    rows = []
    for assets, (value, interval) in published.BASKETS.items():
        row = {"assets": assets, "printed": f"{value:.4f} ± {interval:.4f}"}
        stated = price(*published.basket(assets, published.PRINTED_STRIKE)).scalar()
        prices = {published.STRIKE: _reference(baskets[assets]), published.PRINTED_STRIKE: stated}
        for strike, ours in prices.items():
            row[f"ours_at_{strike}"] = f"{ours.value:.4f} ± {max(ours.error or 0.0, 1e-4):.4f}"
        rows.append(row)
    yield page.table(from_rows(rows))


def _estimators(
    studies: Mapping[str, Study], pictures: Mapping[str, str], runs: int
) -> Iterator[str]:
    table, bias = studies["basket_table"], studies["basket_bias"]
    ratios = table.table["mse"] / table.table["printed_mse"]
    noise = np.sqrt(2 / runs + 2 / published.RUNS)
    yield page.heading(f"Table 1. {table.title}")
    yield page.paragraph(
        f"Each of our rows has {runs} runs of {published.SAMPLES:,} samples, and each printed "
        f"one {published.RUNS}. A control is the payoff with all coordinates but one frozen, "
        "either the Gaussian draws or the log-normal prices, and its mean comes from a grid of the "
        "size shown. The ± is the 95% interval of the mean over all runs, not that of one run."
    )
    yield page.table(table.summary)
    yield page.paragraph(
        "The two sides drew different samples, so they cannot agree digit for digit. The gap is "
        "our mean less the printed one, in standard errors of that difference; the largest is "
        f"{np.abs(table.table['gap']).max():.1f}. The rows of one basket share their samples, so "
        f"their gaps move together. Our mean squared errors are {ratios.min():.2f} to "
        f"{ratios.max():.2f} times the printed ones, where chance alone gives that ratio a "
        f"standard deviation of about {noise:.0%}."
    )
    yield pictures["basket_table"]
    yield page.heading(f"Figure 5. {bias.title}")
    yield page.paragraph(
        "A grid underestimates the mean of a convex control, so a small grid biases the price "
        "downwards. The bias swings under a bound of order 1/N², until only the sampling error "
        "is left; the seeds are the same at every size. The paper plots the absolute bias; "
        "we keep its sign."
    )
    yield from (pictures["basket_bias"], page.collapsed_table(bias.summary))
