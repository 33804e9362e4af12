"""The study that trains one recognizer of subwords on several languages."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from sslspeech.evaluation.report import Report, Table
from sslspeech.features.cutting import drop_too_long
from sslspeech.recognition.datasets import describe_sets, describe_skipped
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.known_speech import KnownSpeech
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup, new_pipeline
from sslspeech.retrieval.config import MultilingualConfig, SubwordSettings
from sslspeech.retrieval.multilingual.languages import Languages, load_languages
from sslspeech.retrieval.multilingual.subwords import TaggedPhones
from sslspeech.training.results import RunResults


@dataclass(frozen=True)
class PhonePool:
    """The phones of some languages, from which recognizers of subwords can be trained."""

    setup: RecognizerSetup
    settings: SubwordSettings
    pipeline: FeaturePipeline
    tagged: TaggedPhones

    @classmethod
    def of(cls, config: MultilingualConfig, languages: Languages) -> "PhonePool":
        """Train an HMM for each phone of each language, and return the pool of those."""
        setup = RecognizerSetup.from_config(config)
        pipeline = new_pipeline(
            setup.config.features, languages.corpus, setup.recipe.seed, setup.device
        )
        features = drop_too_long(pipeline(languages.corpus))
        tagged = TaggedPhones(features, languages.transcripts, languages.lexicon, setup.recipe)
        return cls(setup, config.subwords, pipeline.fitted(features), tagged)

    def names(self, merge: str) -> dict[str, str]:
        """Return each phone's subword, merging phones by `sound` or by `ipa` symbol."""
        if merge == "ipa":
            return self.tagged.by_ipa()
        return self.tagged.by_sound(self.settings.clusters)

    def train(self, names: Mapping[str, str]) -> Recognizer:
        """Train a recognizer of the subwords that `names` gives the phones."""
        setup = self.setup
        recognizer = self.tagged.subwords(
            names,
            self.pipeline,
            setup.decoding.options,
            self.settings.triphones,
            self.settings.augment,
            setup.config.decoding.lm_min_sentences,
        )
        return recognizer.to(setup.device, setup.config.engine)

    def table(self, names: Mapping[str, str]) -> Table:
        """Return the table of each subword's phones, which is the paper's Table 2."""
        clusters: dict[str, list[tuple[int, str]]] = {}
        for phone, count in zip(self.tagged.phones, self.tagged.counts.tolist(), strict=True):
            clusters.setdefault(names[phone], []).append((count, phone))
        rows = []
        for name, members in sorted(clusters.items()):
            phones = " ".join(phone for _, phone in sorted(members, reverse=True))
            total = sum(count for count, _ in members)
            rows.append((name, phones, f"{total:,}"))
        return Table(
            "Subwords",
            ("subword", "phones", "times"),
            rows,
            "Each phone is followed by its language.",
        )


def run(config: MultilingualConfig) -> RunResults:
    """Train a recognizer of subwords on all of every corpus, and report its subwords."""
    RecognizerSetup.from_config(config).log_engine()
    languages = load_languages(config.data)
    pool = PhonePool.of(config, languages)
    names = pool.names(config.subwords.merge)
    known_speech = KnownSpeech().extended(pool.tagged.speech.features.utterances)
    recognizer = replace(pool.train(names), known_speech=known_speech)
    table = pool.table(names)
    hmm = recognizer.acoustic.hmm
    facts = {
        "Data": "; ".join(languages.descriptions),
        "Utterances": describe_sets({"training": pool.tagged.speech.features}),
        "Saved model": f"{len(table.rows)} subwords from {len(names)} phones; "
        f"{hmm.tree.pdfs:,} tied states, {hmm.mixtures.gaussians.count:,} Gaussians",
        **describe_skipped(languages.corpus),
    }
    metrics = {"accuracy": None, "subwords": names, "skipped": languages.corpus.skipped}
    return RunResults(recognizer, metrics, Report(config.title, facts, [table]))
