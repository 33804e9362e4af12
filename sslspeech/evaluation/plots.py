"""The plots of reports and papers, as SVG text."""

import io
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.special import ndtri

from sslspeech.evaluation.significance import Mean
from sslspeech.fsa.lattice.word_lattice import Word

# Text stays text, so that the browser's fonts draw any script and `$` is just a character.
STYLE = {
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "svg.hashsalt": "sslspeech",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}

Curve = Mapping[float, Mean]
MAX_CLASSES_DRAWN = 70


def curves(panels: Mapping[str, Mapping[str, Curve]], x_name: str, y_name: str) -> str:
    """Plot each panel's named curves, with error bars.

    The x axis is logarithmic, and still includes zero, if its values span a wide range.
    """
    with _drawing(len(panels), 4.8, 3.4, share_y=True) as (figure, axes):
        for panel, (title, lines) in zip(axes, panels.items(), strict=True):
            for name, curve in lines.items():
                xs = sorted(curve)
                means = [curve[x].value for x in xs]
                errors = [curve[x].error or 0 for x in xs]
                panel.errorbar(xs, means, errors, marker="o", ms=3, label=name)
            _mark_places(panel, {x for curve in lines.values() for x in curve})
            panel.set(title=title, xlabel=x_name)
        axes[0].set_ylabel(y_name)
        return _svg(figure, legend_of=axes[-1])


def bands(
    panels: Mapping[str, Mapping[str, Mapping[Any, tuple[float, float | None, float | None]]]],
    x_name: str,
) -> dict[str, bytes]:
    """Plot each panel's named curves of a mean with its interval, as `svg` and as `pdf`.

    Places that are names, and not numbers, get points with error bars.
    """
    with _drawing(len(panels), 4.0, 3.2) as (figure, axes):
        for panel, (y_name, lines) in zip(axes, panels.items(), strict=True):
            places = {x for curve in lines.values() for x in curve}
            are_names = any(isinstance(x, str) for x in places)
            for name, curve in lines.items():
                xs = sorted(curve)
                means, lows, highs = np.array([curve[x] for x in xs], float).T
                if are_names:
                    names = [x.replace(", ", "\n") for x in xs]
                    panel.errorbar(means, names, xerr=highs - means, fmt="o")
                else:
                    (line,) = panel.plot(xs, means, marker="o", ms=3, label=name)
                    panel.fill_between(xs, lows, highs, color=line.get_color(), alpha=0.2, lw=0)
            if are_names:
                panel.set(xlabel=y_name, ymargin=0.3)
            else:
                _mark_places(panel, places)
                panel.set(xlabel=x_name, ylabel=y_name)
        svg, pdf = _svg(figure, legend_of=axes[-1]), io.BytesIO()
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return {"svg": svg.encode(), "pdf": pdf.getvalue()}


def selection_curves(
    lines: Mapping[str, Curve], levels: Mapping[str, float], cutoff: float | None
) -> str:
    """Plot accuracy against the percentage selected, with named levels and the automatic cutoff."""
    with _drawing(1, 7.5, 4) as (figure, (panel,)):
        for name, curve in lines.items():
            xs = sorted(curve)
            panel.plot(xs, [curve[x].value for x in xs], marker="o", ms=3, label=name)
        for (name, level), style in zip(levels.items(), ("--", ":", "-."), strict=False):
            panel.axhline(level, color="0.35", ls=style, lw=1, label=name)
        if cutoff is not None:
            panel.axvline(cutoff, color="tab:blue", ls=":", lw=1, label="automatic cutoff")
        panel.set(xlabel="utterances selected (%)", ylabel="accuracy (%)", xlim=(-2, 102))
        return _svg(figure, legend_of=panel)


def det(lines: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> str:
    """Plot the rates of misses against those of false alarms, on axes of normal deviates."""
    ticks = np.array([0.5, 1, 2, 5, 10, 20, 40, 60])
    with _drawing(1, 6, 4.6) as (figure, (panel,)):
        for index, (name, rates) in enumerate(lines.items()):
            deviates = ndtri(np.clip(rates, 1e-4, 1 - 1e-4))
            panel.plot(*deviates, label=name, lw=1.2, ls="-" if index < 10 else "--")
        places = ndtri(ticks / 100)
        names = [f"{x:g}" for x in ticks]
        panel.plot(places, places, color="0.7", ls=":", lw=1)
        panel.set_xticks(places, names)
        panel.set_yticks(places, names)
        panel.set(xlim=places[[0, -1]], ylim=places[[0, -1]])
        panel.set(xlabel="false alarms (%)", ylabel="misses (%)")
        return _svg(figure, legend_of=panel)


def histories(panels: Mapping[str, Mapping[str, Sequence[float]]]) -> str:
    """Plot a panel for each quantity, with a line for each run, by iteration."""
    with _drawing(len(panels), 3.4, 3.0) as (figure, axes):
        for panel, (title, lines) in zip(axes, panels.items(), strict=True):
            for name, values in lines.items():
                panel.plot(values, marker=".", ms=3, label=name)
            panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            panel.ticklabel_format(axis="y", useOffset=False, style="plain")
            panel.set(title=title, xlabel="iteration")
        return _svg(figure, legend_of=axes[-1])


def bars(values: Mapping[str, Mean], x_name: str) -> str:
    """Plot a point with its error bar for each name."""
    with _drawing(1, 7, 1 + 0.3 * len(values)) as (figure, (panel,)):
        means = [mean.value for mean in values.values()]
        errors = [mean.error or 0 for mean in values.values()]
        panel.errorbar(means, range(len(values)), xerr=errors, fmt="o")
        panel.set_yticks(range(len(values)), list(values))
        panel.set(xlabel=x_name, ylim=(len(values) - 0.5, -0.5))
        return _svg(figure)


def confusions(counts: np.ndarray, classes: Sequence[str]) -> str:
    """Plot counts [true class, predicted class], shaded by their share of the true class."""
    shares = 100 * counts / np.maximum(1, counts.sum(1, keepdims=True))
    size = 2.8 + 0.13 * len(classes)
    with _drawing(1, size + 1, size) as (figure, (panel,)):
        image = panel.imshow(shares, cmap="Blues", vmin=0, vmax=100, interpolation="none")
        names = [name[:24] for name in classes]
        rotation = 90 if max(map(len, names)) > 1 else 0
        panel.set_xticks(range(len(names)), names, rotation=rotation)
        panel.set_yticks(range(len(names)), names)
        panel.set(xlabel="predicted", ylabel="true")
        if len(classes) <= 10:
            for (row, column), count in np.ndenumerate(counts):
                color = "white" if shares[row, column] > 55 else "black"
                panel.text(column, row, str(count), ha="center", va="center", color=color, size=8)
        figure.colorbar(image, label="% of the true class", shrink=0.7)
        return _svg(figure)


def alignment(
    samples: np.ndarray, rate: int, start: float, tiers: Mapping[str, Sequence[Word]]
) -> str:
    """Plot tiers of timed labels under the spectrogram of `samples`, from `start` seconds on."""
    span = (start, start + len(samples) / rate)
    window = rate // 100
    with _drawing(1, 10, 3.6) as (figure, (panel,)), np.errstate(divide="ignore"):
        emphasized = np.diff(samples, prepend=0) + 1e-9
        *_, image = panel.specgram(
            emphasized,
            NFFT=window,
            Fs=rate / 1000,
            noverlap=window * 3 // 4,
            pad_to=512,
            xextent=span,
            cmap="Greys",
        )
        image.set_clim(image.get_clim()[1] - 65)
        top = rate / 2000  # In kHz.
        height = top / 7
        for level, items in enumerate(list(tiers.values())[::-1], 1):
            for text, left, right, confidence in (x for x in items if x.end <= span[1] + 0.01):
                color = (0.2, 0.45, 0.8, 0.1 + 0.5 * confidence)
                bottom = -level * height
                panel.bar(left, height, right - left, bottom, align="edge", color=color, ec="white")
                middle = (left + right) / 2, (0.5 - level) * height
                panel.text(*middle, text, ha="center", va="center", size=7 + level)
                panel.vlines([left, right] if level == 1 else [], 0, top, "tab:blue", lw=0.5)
        panel.set(xlim=span, ylim=(-len(tiers) * height, top), xlabel="seconds", ylabel="kHz")
        panel.set_yticks(np.arange(0, rate // 2000 + 1, 2))
        return _svg(figure)


def _mark_places(panel: Axes, places: Collection[float]) -> None:
    """Put ticks at these places of the x axis, which is logarithmic if they span a wide range."""
    ticks = sorted(places)
    positive = [x for x in ticks if x > 0]
    if positive and ticks[0] >= 0 and ticks[-1] > 8 * positive[0]:
        panel.set_xscale("symlog", linthresh=positive[0], linscale=0.4)
    ticks = ticks[:: 1 + len(ticks) // 12]
    panel.set_xticks(ticks, [f"{x:g}" for x in ticks], rotation=45)
    panel.xaxis.set_minor_locator(NullLocator())


@contextmanager
def _drawing(
    panels: int, width: float, height: float, share_y: bool = False
) -> Iterator[tuple[Figure, list[Axes]]]:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure((width * panels + 1, height), layout="constrained")
        yield figure, list(figure.subplots(1, panels, sharey=share_y, squeeze=False)[0])


def _svg(figure: Figure, legend_of: Axes | None = None) -> str:
    if legend_of is not None and legend_of.get_legend_handles_labels()[1]:
        figure.legend(*legend_of.get_legend_handles_labels(), loc="outside right center")
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()
