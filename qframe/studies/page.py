"""A self-contained HTML page. Every text passes through `_escaped`."""

import base64
import html
from collections.abc import Iterable
from pathlib import Path

from qframe.core.files import replacing
from qframe.core.version import __version__
from qframe.studies.columns import Columns, as_texts, figure_names, thinned
from qframe.tables.writers import printable

_ROWS = 1000
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, p { overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; line-height: 1.25; }
h2 { font-size: 1.25rem; margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
p { max-width: 48rem; }
img { max-width: 100%; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.7rem; text-align: left; }
td { white-space: nowrap; }
th { border-bottom: 1px solid #1b1b1b; vertical-align: bottom; }
tbody tr:nth-child(even) { background: #f3f3f3; }
.figure { text-align: right; }
footer { margin-top: 3rem; color: #555; font-size: 0.85rem; }
"""


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def heading(text: str) -> str:
    return f"<h2>{_escaped(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{_escaped(text)}</p>"


def picture(png: bytes | None, description: str) -> str:
    if png is None:
        return paragraph('The plot needs matplotlib. In a clone of qframe: pip install ".[plot]"')
    data = base64.b64encode(png).decode()
    return f'<img alt="Plot: {_escaped(description)}" src="data:image/png;base64,{data}">'


def table(columns: Columns) -> str:
    figures = figure_names(columns)
    classes = [' class="figure"' * (name in figures) for name in columns]

    def row(tag: str, cells: Iterable[str]) -> str:
        pairs = zip(classes, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{css}>{_escaped(c)}</{tag}>' for css, c in pairs)}</tr>\n"

    head = row("th", (name.replace("_", " ") for name in columns))
    body = "".join(row("td", cells) for cells in zip(*as_texts(columns).values(), strict=True))
    return f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def collapsed_table(columns: Columns) -> str:
    """A long table, closed until it is clicked."""
    count = len(next(iter(columns.values())))
    label = f"All {count} rows" if count <= _ROWS else f"{_ROWS:,} of the {count:,} rows"
    return f"<details><summary>{label}</summary>{table(thinned(columns, _ROWS))}</details>"


def document(title: str, parts: Iterable[str]) -> bytes:
    """A page of `parts`, which the functions above made."""
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_escaped(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{_escaped(title)}</h1>",
        *parts,
        f"<footer>Computed by qframe {__version__}.</footer></body></html>\n",
    ]
    return "\n".join(lines).encode()


def write(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)
