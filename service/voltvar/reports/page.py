"""A report page: headings, text, tables and charts in one file that needs no network."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from html import escape
from pathlib import Path

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from voltvar import __version__

# A chart keeps the width that it had on screen, so print scales the whole page down to the paper's.
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1d2329;max-width:960px;margin:2rem auto;padding:0 1rem}
h1{font-size:1.6rem}h2{font-size:1.2rem;margin-top:2rem;border-bottom:1px solid #ccd2d8;break-after:avoid}
h1,p,li,dd,td{overflow-wrap:anywhere}th{overflow-wrap:break-word}
.conclusion{font-size:1.1rem;background:#eef4fa;border-left:4px solid #2b6cb0;padding:.1rem 1rem}
dl{display:grid;grid-template-columns:minmax(8rem,max-content) 1fr;gap:.15rem 1.5rem}
dt{color:#55606b}dd{margin:0}
table{border-collapse:collapse;margin:.5rem 0 1rem;font-variant-numeric:tabular-nums}
th,td{padding:.25rem .7rem;text-align:right;border-bottom:1px solid #e3e7ea}
th{background:#f1f3f5;position:sticky;top:0;vertical-align:bottom}th:first-child,td:first-child{text-align:left}
pre{background:#f1f3f5;padding:.8rem;white-space:pre-wrap}
tr,.chart,.short{break-inside:avoid}h2+p:has(+.chart){break-after:avoid}
@page{margin:14mm 12mm}
@media print{body{width:960px;max-width:none;margin:0;padding:0;zoom:.72;print-color-adjust:exact}
th{position:static}.modebar{display:none}}
"""
_PAGE_WIDTH_CHARACTERS = 105
_CELL_PADDING_CHARACTERS = 3
_WRAPS_AT_CHARACTERS = 30
_ROWS_KEPT_TOGETHER = 26


def sentence(text: str) -> str:
    """A warning or a remark, which is written to follow a colon, as a sentence of its own."""
    first_word = text.partition(" ")[0]
    is_name = not first_word.isalpha() or not first_word.islower() or first_word == "voltvar"
    return (text if is_name else text[0].upper() + text[1:]).replace("`", "").rstrip(".") + "."


def label(text: object) -> str:
    """Make users' text safe for a chart's names and titles, where plotly reads a subset of HTML."""
    return escape(str(text), quote=False)


class Report:
    """Collects the parts of a page in order. Everything but a chart is escaped here."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def open_with(
        self,
        conclusion: Sequence[str],
        inputs: Mapping[str, object],
        assumptions: Sequence[str],
        cautions: Sequence[str] = (),
    ) -> None:
        """What every report begins with: its conclusion in plain sentences, and then what that rests on."""
        sentences = "".join(f"<p>{escape(text)}</p>" for text in conclusion)
        self._parts.append(f'<div class="conclusion">{sentences}</div>')
        self.heading("Inputs")
        made = {"Made with": f"voltvar {__version__}", "Date": f"{datetime.now().astimezone():%Y-%m-%d}"}
        facts = "".join(
            f"<dt>{escape(name)}</dt><dd>{escape(str(value))}</dd>"
            for name, value in {**inputs, **made}.items()
            if value is not None
        )
        self._parts.append(f"<dl>{facts}</dl>")
        for title, items in (("Assumptions", assumptions), ("Cautions", list(map(sentence, cautions)))):
            if items:
                self.heading(title)
                self._parts.append(f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>")

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """One that is wider than the page goes on below itself, each part with the first column again."""
        cells = [list(map(str, row)) for row in rows]
        kind = ' class="short"' if len(cells) <= _ROWS_KEPT_TOGETHER else ""
        for columns in _columns_that_fit(header, cells):
            head = "".join(f"<th>{escape(header[column])}</th>" for column in columns)
            body = "".join(
                "<tr>" + "".join(f"<td>{escape(row[column])}</td>" for column in columns) + "</tr>"
                for row in cells
            )
            self._parts.append(f"<table{kind}><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")

    def chart(self, figure: go.Figure, height_px: int = 420) -> None:
        figure.update_layout(template="plotly_white", height=height_px, margin={"t": 50, "b": 50, "r": 20})
        chart = figure.to_html(
            full_html=False,
            include_plotlyjs=False,
            div_id=f"chart{len(self._parts)}",
            config={"displaylogo": False},
        )
        self._parts.append(f'<div class="chart">{chart}</div>')

    def write(self, path: Path) -> None:
        path.write_text(
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width,initial-scale=1">'
            f'<title>{self._title}</title><link rel="icon" href="data:,"><style>{_STYLE}</style>'
            f"<script>{get_plotlyjs()}</script></head>"
            f"<body><h1>{self._title}</h1>{''.join(self._parts)}</body></html>",
            encoding="utf-8",
        )


def _columns_that_fit(header: Sequence[str], cells: Sequence[Sequence[str]]) -> Iterator[list[int]]:
    def width(column: int) -> int:
        texts = [*header[column].split(), *(row[column] for row in cells)]
        return min(max(map(len, texts), default=0), _WRAPS_AT_CHARACTERS) + _CELL_PADDING_CHARACTERS

    widths = [width(column) for column in range(len(header))]
    part = [0]
    for column in range(1, len(header)):
        if len(part) > 1 and sum(widths[each] for each in (*part, column)) > _PAGE_WIDTH_CHARACTERS:
            yield part
            part = [0]
        part.append(column)
    yield part
