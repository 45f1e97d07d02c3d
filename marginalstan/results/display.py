"""Tables for a notebook. Styles are inline, since some hosts strip style sheets and others have none."""

from collections.abc import Iterable, Sequence
from html import escape

import pandas as pd

MOST_ROWS = 60
"""A longer table loses its middle rows. This is the length at which pandas shortens its own tables."""


def _row(tag: str, cells: Iterable[object], labels: int) -> str:
    html = ""
    for i, cell in enumerate(cells):
        side = "left" if i < labels else "right"
        html += f'<{tag} style="text-align: {side}; padding: 0.2em 0.7em">{escape(str(cell))}</{tag}>'
    return f"<tr>{html}</tr>"


def page(kind: str, heading: str, facts: str, table: pd.DataFrame, labels: int, notes: Sequence[str] = ()) -> str:
    """The table's first `labels` columns are text, and the others numbers. Its middle is left out if it is long."""
    rows = list(table.itertuples(index=False, name=None))
    if len(rows) > MOST_ROWS:
        gap = (f"… {len(rows) - MOST_ROWS:,} more", *[""] * (table.shape[1] - 1))
        rows[MOST_ROWS // 2 : -MOST_ROWS // 2] = [gap]
    title = f"<p><b>{kind}:</b> <code>{escape(heading)}</code>{'<br>' * bool(facts)}{escape(facts)}</p>"
    head = _row("th", table.columns, labels)
    body = "".join(_row("td", row, labels) for row in rows)
    shown = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>" if rows else ""
    ending = "".join(f"<p>{escape(note)}</p>" for note in notes)
    # MathJax would read a label such as "$5 to $9" as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{title}{shown}{ending}</div>'
