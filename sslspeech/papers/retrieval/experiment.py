"""The study of search in a language that the recognizer has not heard."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sslspeech.errors import InputError
from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.evaluation.significance import Mean
from sslspeech.fsa.graphs.context import NOISE
from sslspeech.papers.retrieval import spoken_search
from sslspeech.papers.retrieval.collection import Precision, shown
from sslspeech.papers.retrieval.search_task import IndexedTask, SearchTask
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.retrieval.accommodation.experiment import accommodate
from sslspeech.retrieval.config import AccommodationConfig, SearchConfig
from sslspeech.retrieval.multilingual.experiment import PhonePool
from sslspeech.retrieval.multilingual.languages import load_languages
from sslspeech.retrieval.query_input import TRUST
from sslspeech.retrieval.surrogates import surrogate
from sslspeech.training.configs import inner_settings
from sslspeech.training.results import RunResults
from sslspeech.units.config import UnitsConfig
from sslspeech.units.experiment import discover

log = logging.getLogger(__name__)

PAPER = {"edits": 0, "rescore": False, "normalize": False, "sharpness": 1}
WIDTHS = {"spoken": (0, 1, 2.5, 5), "written": (0, 0.06, 0.12, 0.2)}


def run(config: SearchConfig) -> RunResults:
    """Score each of `study.systems`. The multilingual model is saved, if they need one."""
    setup = RecognizerSetup.from_config(config)
    wanted = list(config.study.systems)
    setup.log_engine()
    task = SearchTask.of(config)
    pool = None
    if wanted == ["encoder"]:
        source = task.target
    elif config.tokenizer is None:
        pool = PhonePool.of(config, load_languages(config.data))
        source = pool.train(pool.names(config.subwords.merge))
    else:
        source = setup.saved_model("tokenizer")

    systems = {}
    for name, recognizer in _recognizers(config, task, source, pool):
        systems[name] = _scores(IndexedTask(task, recognizer), TRUST if "AMt" in name else None)
        log.info("%s: spoken MAP %.1f", name, systems[name]["spoken"]["default"])
    dtw = task.dtw()
    relevant = [len(term.relevant) for term in task.test]
    facts = {
        "Searched": f"{len(task.phones):,} utterances of {config.data.target}",
        "Queries": f"{len(task.test)} of {len({x.word for x in task.test})} words, "
        f"in {min(relevant)} to {max(relevant)} utterances; "
        f"{len(task.development)} others for development",
        "Chance": f"{task.chance():.1f} MAP",
    }
    metrics: dict[str, Any] = {
        "accuracy": None,
        "chance": task.chance(),
        "dtw": dtw.means(),
        "systems": systems,
    }
    metrics |= {"queries": [term.word for term in task.test], "skipped": task.searched.skipped}
    tables = _tables(systems, dtw) if systems else []
    if "encoder" in wanted:
        encoder = config.study.encoder
        metrics["without_training"] = spoken_search.compare(task, setup.device, encoder)
        tables.append(spoken_search.table(metrics["without_training"]))
    details: list[Table | Figure] = []
    if systems:
        details.append(_width_figure(systems))
    if pool:
        details.append(pool.table(pool.names(config.subwords.merge)))
    return RunResults(source, metrics, Report(config.title, facts, tables, details))


def _recognizers(
    config: SearchConfig,
    task: SearchTask,
    source: Recognizer,
    pool: PhonePool | None,
) -> Iterator[tuple[str, Recognizer]]:
    """Yield the name and the recognizer of each of `study.systems` that has one."""
    for name in config.study.systems:
        if name == "IPA" and not pool:
            log.warning("the system IPA is left out: it needs the corpora, not a tokenizer")
        elif name == "IPA" and pool:
            yield name, pool.train(pool.names("ipa"))
        elif name == "units":
            units = UnitsConfig.of(inner_settings("units", config, config.study.units))
            _, by_context = discover(units, task.searched, lambda *_: None)
            yield name, by_context[1]
        elif name == "accommodated":
            settings = inner_settings("accommodate", config, config.study.accommodate)
            yield name, accommodate(AccommodationConfig.of(settings), task.searched, source)[1]
        elif name.startswith("AM"):
            # In a name such as AM0LMt, t stands for the target's model and 0 for the source's.
            acoustic = task.target if name[2] == "t" else source
            language = task.target if name[5] == "t" else source
            yield name, acoustic if acoustic is language else _with_lm_of(acoustic, language)


def _with_lm_of(acoustic: Recognizer, other: Recognizer) -> Recognizer:
    """Return `acoustic` with `other`'s triphone unigram, mapped to its subwords (section 4.2)."""
    if not (acoustic.loop and other.loop and acoustic.members and other.members):
        raise InputError("AM0LMt and AMtLM0 need subwords.triphones above 0")
    phones = acoustic.lang.phones
    surrogates = []
    for index, phone in enumerate(other.lang.phones):
        if phone in other.members:
            surrogates.append(surrogate(other.members[phone][0], phones, acoustic.members))
        else:
            surrogates.append(min(index, NOISE))
    return replace(acoustic, loop=other.loop.mapped(np.array(surrogates), acoustic.loop))


def _scores(trial: IndexedTask, trust: float | None) -> dict[str, Any]:
    """Return one recognizer's figures for the paper's search and for the default one.

    The paper's is scored at each width, and at the one that the development queries choose.
    """
    task = trial.task
    scores: dict[str, Any] = {}
    kinds = list(WIDTHS) if trial.index.recognizer.members else ["spoken"]
    for kind in kinds:
        spoken = kind == "spoken"
        curve, development = (
            {x: trial.precision(terms, spoken, width=x, **PAPER).overall for x in WIDTHS[kind]}
            for terms in (task.test, task.development)
        )
        default = trial.precision(task.test, spoken, trust=trust)
        intervals = {
            "paper": curve[max(development, key=lambda width: development[width][0])],
            "default": default.overall,
            "across_speakers": default.across_speakers,
        }
        means = {name: interval and interval[0] for name, interval in intervals.items()}
        on_development = trial.precision(task.development, spoken, trust=trust)
        scores[kind] = means | {
            "intervals": intervals,
            "by_width": {width: interval[0] for width, interval in curve.items()},
            "default_on_development": on_development.overall[0],
        }
    return {"recognition_accuracy": trial.accuracy() if "written" in scores else None, **scores}


def _tables(systems: Mapping[str, Any], dtw: Precision) -> list[Table]:
    paper = []
    ours = [["DTW on MFCCs", *map(shown, dtw), ""]]
    for name, figures in systems.items():
        spoken, written = (figures.get(kind, {}).get("intervals", {}) for kind in WIDTHS)
        recognized = figures["recognition_accuracy"]
        accuracy = "" if recognized is None else f"{recognized:.1f}"
        paper.append([name, accuracy, shown(spoken["paper"]), shown(written.get("paper"))])
        cells = spoken["default"], spoken["across_speakers"], written.get("default")
        ours.append([name, *map(shown, cells)])
    return [
        Table(
            "The paper's search",
            ("system", "REC-ACC", "spoken MAP", "IPA MAP"),
            paper,
            "Exact matches, at the width that development queries chose.",
        ),
        Table(
            "The default search",
            ("system", "spoken MAP", "across speakers", "IPA MAP"),
            ours,
            "In percent, with 95% intervals over words.",
        ),
    ]


def _width_figure(systems: Mapping[str, Any]) -> Table | Figure:
    panels = {
        f"{kind} queries": {
            name: {width: Mean(precision) for width, precision in figures[kind]["by_width"].items()}
            for name, figures in systems.items()
            if kind in figures
        }
        for kind in reversed(WIDTHS)
    }
    svg = plots.curves(
        {name: lines for name, lines in panels.items() if lines}, "query width", "MAP (%)"
    )
    return Figure("Query expansion", svg, "The paper's search.")
