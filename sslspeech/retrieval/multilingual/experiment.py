"""The study that trains one recognizer of subwords on several languages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sslspeech.errors import InputError
from sslspeech.evaluation.report import Report, Table
from sslspeech.recognition.datasets import describe_sets, describe_skipped
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup, drop_too_long, new_pipeline
from sslspeech.retrieval.multilingual.languages import Languages, load_languages
from sslspeech.retrieval.multilingual.subwords import TaggedPhones
from sslspeech.runtime.settings import AUTO, whole_number
from sslspeech.training.results import RunResults


@dataclass(frozen=True)
class PhonePool:
    """The phones of some languages, from which recognizers of subwords can be trained."""

    setup: RecognizerSetup
    pipeline: FeaturePipeline
    tagged: TaggedPhones

    @classmethod
    def of(cls, setup: RecognizerSetup, languages: Languages) -> "PhonePool":
        """Train each language's phones."""
        pipeline = new_pipeline(
            setup.config["features"], languages.corpus, setup.recipe.seed, setup.device
        )
        features = drop_too_long(pipeline(languages.corpus))
        tagged = TaggedPhones(features, languages.transcripts, languages.lexicon, setup.recipe)
        return cls(setup, pipeline.fitted(features), tagged)

    def names(self, merge: str) -> dict[str, str]:
        """Each phone's subword, by `sound` or by `ipa` symbol."""
        clusters = self.setup.config["subwords"]["clusters"]
        return (
            self.tagged.by_ipa()
            if merge == "ipa"
            else self.tagged.by_sound(None if clusters == AUTO else clusters)
        )

    def train(self, names: Mapping[str, str]) -> Recognizer:
        """A recognizer of those subwords."""
        setup = self.setup
        found = self.tagged.subwords(
            names,
            self.pipeline,
            setup.decoding.options,
            setup.config["subwords"]["triphones"],
            bool(setup.config["subwords"]["augment"]),
        )
        return found.to(setup.device, setup.config["engine"])

    def table(self, names: Mapping[str, str]) -> Table:
        """The paper's Table 2."""
        clusters: dict[str, list[tuple[int, str]]] = {}
        for phone, count in zip(self.tagged.phones, self.tagged.counts.tolist(), strict=True):
            clusters.setdefault(names[phone], []).append((count, phone))
        rows = [
            (name, " ".join(x for _, x in sorted(own, reverse=True)), f"{sum(n for n, _ in own):,}")
            for name, own in sorted(clusters.items())
        ]
        return Table(
            "Subwords",
            ("subword", "phones", "times"),
            rows,
            "Each phone is followed by its language.",
        )


def checked_setup(config: Mapping[str, Any]) -> RecognizerSetup:
    """With the `subwords` group checked too."""
    setup, subwords = RecognizerSetup.from_config(config), config["subwords"]
    design = setup.recipe.design
    if subwords["merge"] not in ("sound", "ipa"):
        raise InputError(f"subwords.merge must be sound or ipa, not {subwords['merge']!r}")
    if setup.recipe.refines or design.context != 3 or design.places or len(design.stages) < 2:
        raise InputError(
            "subwords need objective=mle, model.context=3, model.places=false, "
            "and a stage after mono"
        )
    if design.network or design.perturb:
        raise InputError("subwords take neither model.network nor model.perturb")
    if subwords["clusters"] != AUTO:
        whole_number("subwords.clusters", subwords["clusters"], 2)
    whole_number("subwords.triphones", subwords["triphones"], 0)
    setup.log_engine()
    return setup


def run(config: Mapping[str, Any]) -> RunResults:
    """Train on all of every corpus."""
    setup, languages = checked_setup(config), load_languages(config["data"])
    pool = PhonePool.of(setup, languages)
    names = pool.names(config["subwords"]["merge"])
    recognizer, table = pool.train(names), pool.table(names)
    hmm = recognizer.acoustic.hmm
    facts = {
        "Data": "; ".join(languages.descriptions),
        "Utterances": describe_sets({"training": pool.tagged.speech.features}),
        "Saved model": f"{len(table.rows)} subwords from {len(names)} phones; "
        f"{hmm.tree.pdfs:,} tied states, {hmm.mixtures.gaussians.count:,} Gaussians",
        **describe_skipped(languages.corpus),
    }
    metrics = {"accuracy": None, "subwords": names, "skipped": languages.corpus.skipped}
    return RunResults(recognizer, metrics, Report(config["title"], facts, [table]))
