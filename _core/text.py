"""The formatting of values and of users' text for messages and tables."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .tolerances import SAME_NUMBER


def format_vector(vector: NDArray[np.float64], digits: int = 6) -> str:
    """Return a vector as one line of text. NaN, a value left unspecified, appears as "free"."""
    # Adding 0.0 turns a negative zero into a plain zero.
    entries = [
        "free" if np.isnan(value) else f"{value + 0.0:.{digits}g}" for value in vector.ravel()
    ]
    return "(" + ", ".join(entries) + ")"


def short_repr(value: Any) -> str:
    """Return the `repr` of a value as one line of at most 60 characters."""
    text = one_line(repr(value))
    return text if len(text) <= 60 else text[:57] + "..."


def one_line(value: object) -> str:
    return " ".join(str(value).split())


def printable(text: str) -> str:
    """Return the text with "?" in place of each control or other unprintable character."""
    return "".join(character if character.isprintable() else "?" for character in text)


def markdown_table(rows: list[list[str]]) -> str:
    """Return a Markdown table whose header is the first row.

    The columns are aligned, so that the table is also readable in a terminal.
    """
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def as_cell(text: str) -> str:
    """Return the text as a CSV cell that a spreadsheet cannot mistake for a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def distinguishing_digits(values: NDArray[np.float64], least: int) -> int:
    """Return how many significant digits show the differences between the rows of `values`.

    The result is at least `least`. More are needed for small changes around a large value.
    """
    size = np.abs(values).max(axis=0)
    spread = np.ptp(values, axis=0)
    differing = np.isfinite(size) & (spread > SAME_NUMBER * size)
    largest_ratio = np.max(size / np.where(differing, spread, np.inf), initial=1)
    return int(max(least, 2 + np.log10(largest_ratio)))
