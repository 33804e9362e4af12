"""Tables and figures, shown on the terminal and as one self-contained HTML page."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jinja2
import rich.box
import rich.console
import rich.table
from rich.text import Text


def clock(seconds: float, decimals: int = 1) -> str:
    """Return a time in a recording as `M:SS.s`, or from an hour on as `H:MM:SS.s`."""
    minutes, seconds = divmod(round(seconds, decimals), 60)
    hours, minutes = divmod(int(minutes), 60)
    leading = f"{hours}:{minutes:02d}" if hours else minutes
    return f"{leading}:{seconds:0{3 + decimals}.{decimals}f}"


@dataclass(frozen=True)
class Table:
    """Rows of cells, each shown through `str`. The caption says how they were measured."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclass(frozen=True)
class Marked:
    """A table's cell of running text: stretches of words, each with whether it is highlighted."""

    stretches: Sequence[tuple[str, bool]]

    def __str__(self) -> str:
        return " ".join(text for text, _ in self.stretches)


@dataclass(frozen=True)
class Figure:
    """A plot, as SVG."""

    title: str
    svg: str
    caption: str = ""

    @property
    def source(self) -> str:
        """The plot as a data URI."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()


@dataclass
class Report:
    """What a run has to show.

    Attributes:
        facts: Short lines on the data and the model, by name.
        results: The tables that are also printed.
        details: Figures and further tables, for the page only.
        notes: Warnings from the run.
        config: The resolved config, as YAML.
        examples: Tables for the page only, which come before the results.
    """

    title: str
    facts: Mapping[str, str] = field(default_factory=dict)
    results: Sequence[Table] = ()
    details: Sequence[Table | Figure] = ()
    notes: Sequence[str] = ()
    config: str = ""
    examples: Sequence[Table] = ()

    def html(self) -> str:
        """Return the report as an HTML page. All text is escaped."""
        loader = jinja2.PackageLoader("sslspeech.evaluation", ".")
        environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
        return environment.get_template("report.html.j2").render(report=self)

    def print(self) -> None:
        """Print the facts and the results to stdout."""
        console = rich.console.Console(markup=False, highlight=False, emoji=False)
        if not console.is_terminal:
            console.width = 200
        console.print(f"\n{self.title}", style="bold")
        for name, fact in self.facts.items():
            console.print(f"{name}: {fact}")
        for table in self.results:
            drawn = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False)
            for index, name in enumerate(table.header):
                drawn.add_column(Text(name), justify="right" if index else "left", overflow="fold")
            for row in table.rows:
                drawn.add_row(*(Text(str(cell)) for cell in row))
            console.print(f"\n{table.title}", style="bold")
            console.print(drawn)
            console.print(table.caption, style="dim")
