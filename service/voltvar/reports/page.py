"""A report page: headings, text, tables and charts in one file that needs no network."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1d2329;max-width:1100px;margin:2rem auto;padding:0 1rem}
h1{font-size:1.6rem}h2{font-size:1.2rem;margin-top:2rem;border-bottom:1px solid #ccd2d8}
.table{overflow:auto;max-height:42rem}
table{border-collapse:collapse;margin:.5rem 0;font-variant-numeric:tabular-nums}
th,td{padding:.25rem .7rem;text-align:right;border-bottom:1px solid #e3e7ea}
th{background:#f1f3f5;position:sticky;top:0}th:first-child,td:first-child{text-align:left}
pre{background:#f1f3f5;padding:.8rem;overflow:auto}
"""


def label(text: object) -> str:
    """Make users' text safe for a chart's names and titles, where plotly reads a subset of HTML."""
    return escape(str(text), quote=False)


class Report:
    """Collects the parts of a page in order. Everything but a chart is escaped here."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        head = "".join(f"<th>{escape(name)}</th>" for name in header)
        body = "".join(
            "<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows
        )
        self._parts.append(f'<div class="table"><table><tr>{head}</tr>{body}</table></div>')

    def chart(self, figure: go.Figure, height_px: int = 420) -> None:
        figure.update_layout(template="plotly_white", height=height_px, margin={"t": 50, "b": 50, "r": 20})
        self._parts.append(
            figure.to_html(
                full_html=False,
                include_plotlyjs=False,
                div_id=f"chart{len(self._parts)}",
                config={"displaylogo": False},
            )
        )

    def write(self, path: Path) -> None:
        path.write_text(
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width,initial-scale=1">'
            f'<title>{self._title}</title><link rel="icon" href="data:,"><style>{_STYLE}</style>'
            f"<script>{get_plotlyjs()}</script></head>"
            f"<body><h1>{self._title}</h1>{''.join(self._parts)}</body></html>",
            encoding="utf-8",
        )
