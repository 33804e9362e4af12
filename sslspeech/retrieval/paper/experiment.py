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
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.retrieval.accommodation.experiment import accommodate
from sslspeech.retrieval.config import AccommodationConfig, SearchConfig
from sslspeech.retrieval.multilingual.experiment import PhonePool
from sslspeech.retrieval.multilingual.languages import load_languages
from sslspeech.retrieval.paper import spoken_search
from sslspeech.retrieval.paper.collection import Precision, shown
from sslspeech.retrieval.paper.search_task import IndexedTask, SearchTask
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
    setup, wanted = RecognizerSetup.from_config(config), list(config.study.systems)
    setup.log_engine()
    task, pool = SearchTask.of(config), None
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
    dtw, relevant = task.dtw(), [len(term.relevant) for term in task.test]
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
    details = [
        *([_width_figure(systems)] if systems else []),
        *([pool.table(pool.names(config.subwords.merge))] if pool else []),
    ]
    return RunResults(source, metrics, Report(config.title, facts, tables, details))


def _recognizers(
    config: SearchConfig,
    task: SearchTask,
    source: Recognizer,
    pool: PhonePool | None,
) -> Iterator[tuple[str, Recognizer]]:
    for name in config.study.systems:
        if name == "IPA" and not pool:
            log.warning("the system IPA is left out: it needs the corpora, not a tokenizer")
        elif name == "IPA" and pool:
            yield name, pool.train(pool.names("ipa"))
        elif name == "units":
            units = UnitsConfig.of(inner_settings("units", config, config.study.units))
            yield name, discover(units, task.searched, lambda *_: None)[1][1]
        elif name == "accommodated":
            settings = inner_settings("accommodate", config, config.study.accommodate)
            yield name, accommodate(AccommodationConfig.of(settings), task.searched, source)[1]
        elif name.startswith("AM"):
            acoustic, language = (task.target if x == "t" else source for x in (name[2], name[5]))
            yield name, acoustic if acoustic is language else _with_lm_of(acoustic, language)


def _with_lm_of(acoustic: Recognizer, other: Recognizer) -> Recognizer:
    """`other`'s triphone unigram, in `acoustic`'s subwords (section 4.2)."""
    if not (acoustic.loop and other.loop and acoustic.members and other.members):
        raise InputError("AM0LMt and AMtLM0 need subwords.triphones above 0")
    phones = acoustic.lang.phones
    surrogates = [
        surrogate(other.members[x][0], phones, acoustic.members)
        if x in other.members
        else min(i, NOISE)
        for i, x in enumerate(other.lang.phones)
    ]
    return replace(acoustic, loop=other.loop.mapped(np.array(surrogates), acoustic.loop))


def _scores(trial: IndexedTask, trust: float | None) -> dict[str, Any]:
    """The paper's search at each width and at the one that development queries choose; ours."""
    task, scores = trial.task, dict[str, Any]()
    for kind in WIDTHS if trial.index.recognizer.members else ("spoken",):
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
        scores[kind] = {name: x and x[0] for name, x in intervals.items()} | {
            "intervals": intervals,
            "by_width": {width: x[0] for width, x in curve.items()},
            "default_on_development": trial.precision(
                task.development, spoken, trust=trust
            ).overall[0],
        }
    return {"recognition_accuracy": trial.accuracy() if "written" in scores else None, **scores}


def _tables(systems: Mapping[str, Any], dtw: Precision) -> list[Table]:
    paper, ours = [], [["DTW on MFCCs", *map(shown, dtw), ""]]
    for name, x in systems.items():
        spoken, written = (x.get(kind, {}).get("intervals", {}) for kind in WIDTHS)
        accuracy = "" if (found := x["recognition_accuracy"]) is None else f"{found:.1f}"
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
            name: {w: Mean(y) for w, y in x[kind]["by_width"].items()}
            for name, x in systems.items()
            if kind in x
        }
        for kind in reversed(WIDTHS)
    }
    svg = plots.curves(
        {name: lines for name, lines in panels.items() if lines}, "query width", "MAP (%)"
    )
    return Figure("Query expansion", svg, "The paper's search.")
