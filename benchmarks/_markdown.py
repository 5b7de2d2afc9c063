"""Tables as text."""


def markdown_table(rows: list[list[str]]) -> str:
    """The first row is the header. The columns are aligned, so it reads well in a terminal too."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
