"""Show tables as text and as HTML.

All cells are escaped, since symbols' names are the user's.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

WIDTH = 88
_FORMATS = {"gap": ".1e", "seconds": ".2f"}


def cells(row: Any) -> list[str]:
    """Return a named tuple's fields, with floats rounded for reading."""
    return [_cell(name, value) for name, value in row._asdict().items()]


def _cell(name: str, value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else format(value, _FORMATS.get(name, ".8g"))
    return "-" if value is None else str(value)


def fields_text(fields: Sequence[tuple[str, str]]) -> str:
    margin = max(len(name) for name, _ in fields) + 2
    return "\n".join(
        textwrap.fill(
            text, WIDTH, initial_indent=name.ljust(margin), subsequent_indent=" " * margin
        )
        or name
        for name, text in fields
    )


def fields_html(fields: Iterable[tuple[str, str]]) -> str:
    rows = (_row([("th", name), ("td", text)]) for name, text in fields)
    return f"<table>{''.join(rows)}</table>"


def table_text(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, *rows])
    return "\n".join(lines)


def table_html(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    body = "".join(_row(("td", cell) for cell in row) for row in rows)
    head = _row(("th", name) for name in header)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _row(tagged: Iterable[tuple[str, str]]) -> str:
    inner = (f'<{tag} style="text-align:left">{escape(text)}</{tag}>' for tag, text in tagged)
    return f"<tr>{''.join(inner)}</tr>"
