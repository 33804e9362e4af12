"""A report's table as LaTeX."""

from collections.abc import Sequence

from sslspeech.evaluation.report import Table

ESCAPES = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "&%$#_{}"},
        **{mark: f"{{{mark}}}" for mark in "[*"},  # After a row's end, they would be its options.
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": "$<$",
        ">": "$>$",
        "±": r"$\pm$",
        "α": r"$\alpha$",
    }
)


def format_latex(table: Table) -> str:
    """Return a `table` environment, which needs the package booktabs."""
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{table.caption.translate(ESCAPES)}}}",
        rf"\begin{{tabular}}{{{'r' * len(table.header)}}}",
        r"\toprule",
        _row(table.header),
        r"\midrule",
        *map(_row, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _row(cells: Sequence[object]) -> str:
    return " & ".join(str(cell).translate(ESCAPES) for cell in cells) + r" \\"
