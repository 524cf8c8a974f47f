"""What all plots share. matplotlib is imported only here, and only when something is drawn."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from qframe.core.errors import InputError, QFrameWarning
from qframe.core.extras import extra
from qframe.tables.writers import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette for colour-blind readers. Each series also has its own marker.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "ovsD^PX*"
_AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE = "#444444"


def _matplotlib() -> Any:
    extra("matplotlib", "plot", "A plot")
    return extra("matplotlib.figure", "plot", "A plot")


def available() -> bool:
    """Whether plots can be drawn. If not, a warning says what to install."""
    try:
        _matplotlib()
    except InputError as error:
        warnings.warn(f"Only tables are written. {error}", QFrameWarning, stacklevel=3)
        return False
    return True


def _shown(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, max_lines=2, placeholder=" …")


def new_figure(title: str) -> "Figure":
    """A figure that pyplot knows nothing of, so that it needs no screen and no closing."""
    figure: Figure = _matplotlib().Figure(figsize=(10, 4.4), layout="constrained")
    figure.suptitle(_shown(title, 90), **_AS_TYPED)
    return figure


def style(series: int, **more: Any) -> dict[str, Any]:
    colour, marker = _COLOURS[series % len(_COLOURS)], _MARKERS[series % len(_MARKERS)]
    return {"color": colour, "marker": marker, **more}


def label_axes(axes: "Axes", x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(color="#e6e6e6", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def size_axis(axes: "Axes", low: float, high: float) -> None:
    """A logarithmic x axis, with plain numbers on it."""
    ticks = [m * 10**k for k in range(13) for m in ((1, 2, 5) if high < 500 * low else (1,))]
    ticks = [tick for tick in ticks if low <= tick <= high]
    ticks = ticks if len(ticks) > 1 else sorted({round(low), round(high)})
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set_xlim(low / 1.15, high * 1.15)


def legend(figure: "Figure", entries: Sequence[tuple["Artist", str]], columns: int) -> None:
    """A legend below the panels, where it hides no data."""
    handles = [handle for handle, _ in entries]
    # Labels are set afterwards, since some versions drop those that start with an underscore.
    box = figure.legend(
        handles, ["x"] * len(handles), loc="outside lower center", ncols=columns, frameon=False
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=_shown(label, 124 // columns), **_AS_TYPED)


def rendered(figure: "Figure", suffix: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=suffix[1:], dpi=110)
    return file.getvalue()
