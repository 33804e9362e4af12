"""The paper's table of systems, from the segmental model up to lattice counts."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

from sslspeech.features.batches import FeatureSet
from sslspeech.features.settings import FOR_TOPICS
from sslspeech.recognition import pipeline
from sslspeech.recognition.config import PipelineConfig
from sslspeech.recognition.model import Recognizer
from sslspeech.topics.config import TopicsConfig
from sslspeech.topics.cross_validation import TokenizedCorpus
from sslspeech.topics.experiment import TopicStudy
from sslspeech.topics.model import DocumentCounter
from sslspeech.topics.ngram_counts import NgramCounter
from sslspeech.training.results import RunResults
from sslspeech.training.run_config import merged
from sslspeech.units.experiment import SEGMENTAL, discover
from sslspeech.units.regime import Tokens


class Ladder(TopicStudy):
    """A topic study that also cross-validates each simpler system on the way, and two rivals."""

    def on_tokens(self, step: str, tokens: Tokens) -> None:
        super().on_tokens(step, tokens)
        if step in (SEGMENTAL, "iteration 1", f"iteration {self.config.units.iterations}"):
            self.validate(step, self.counted(tokens))

    def counted(self, tokens: Tokens) -> TokenizedCorpus:
        """Return the corpus with the n-gram counts of one sequence of tokens for each utterance."""
        units = sorted({token.text for path in tokens.values() for token in path})
        counter = NgramCounter(["", "", *units], self.longest)
        counting = DocumentCounter(counter, lattices=False, whole_recordings=self.whole_recordings)
        utterances = [u for u in self.source.corpus.utterances if u.id in tokens]
        documents = counting.documents((u, counter.of_path(tokens[u.id])) for u in utterances)
        owners = {u.id: counting.name_of(u) for u in utterances}
        return TokenizedCorpus(counting, documents, tokens, owners)

    def compare(
        self,
        name: str,
        tokenizer: Recognizer,
        simpler: Mapping[int, Recognizer],
        features: FeatureSet,
    ) -> TokenizedCorpus:
        if 3 in simpler:
            self.validate("SCTM and trigram", *self.tokenize(simpler[3], features, [False]))
        lattices = [False] if name == "best path" else [False, True]
        *best_path, tokenized = self.tokenize(tokenizer, features, lattices)
        for other in best_path:
            row = "context rescoring" if tokenizer.acoustic.rescorer else "best path"
            self.validate(row, other)
        self.validate(name, tokenized)
        self.validate_rivals()
        return tokenized

    def validate_rivals(self) -> None:
        """Cross-validate the systems that are no rung of the ladder."""
        for row, rival in self._rivals():
            self.validate(row, *self.tokenize(rival, rival.pipeline(self.source.corpus), [True]))

    def _rivals(self) -> Iterator[tuple[str, Recognizer]]:
        """Yield the name and the tokenizer of each rival system that the config allows."""
        config = self.config
        if config.tokenizer is None:
            changes = {
                "features": {"vtln": False, "group_seconds": 0},
                "decoding": {"adaptation": "none"},
                "model": {"stages": [stage for stage in config.model.stages if stage != "sat"]},
            }
            unadapted = config.changed(changes)
            _, recognizers = discover(unadapted, self.source.corpus, lambda *_: None, FOR_TOPICS)
            yield "no adaptation", recognizers[max(recognizers)]
        if config.study.supervised:
            model: Any = pipeline.run(self.recognizer_config(config.study.supervised)).model
            yield "mismatched supervised recognizer", replace(model, unit="phones")

    def recognizer_config(self, *changes: Mapping[str, Any]) -> PipelineConfig:
        """Return the config of a supervised recognizer, given changes to the study's own."""
        one_fold = {"data": {"folds": 1}}  # The study's folds are those of its topics.
        return PipelineConfig.of(reduce(merged, [one_fold, *changes], self.config.source))


def run(config: TopicsConfig) -> RunResults:
    """Train and score each rung of the ladder."""
    return Ladder(config).run()
