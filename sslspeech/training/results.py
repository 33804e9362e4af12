"""What an experiment returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from sslspeech.evaluation.report import Report


class Savable(Protocol):
    """A model of any kind."""

    def save(self, path: Path) -> None: ...


@dataclass(frozen=True)
class RunResults:
    """The model to save, the contents of `metrics.json`, the report, and further texts by name."""

    model: Savable
    metrics: dict[str, Any]
    report: Report
    files: dict[str, str] = field(default_factory=dict)
