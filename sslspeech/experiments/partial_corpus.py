"""A corpus of which only a part is transcribed, or in which an experiment hides transcripts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from sslspeech.data.corpus import Utterance
from sslspeech.data.speech_splits import SpeechSplit, choose_labeled
from sslspeech.estimation.long_recordings import in_pieces
from sslspeech.estimation.recipe import number
from sslspeech.experiments.recognizer_setup import trainable
from sslspeech.experiments.speech_data import SpeechSource, load_speech
from sslspeech.features.batches import FeatureSet


@dataclass(frozen=True)
class Fold:
    """One division of the speech. Only `hidden` has the transcripts that `unlabeled` lost."""

    labeled: FeatureSet
    unlabeled: FeatureSet
    development: FeatureSet
    test: FeatureSet
    hidden: list[Utterance]

    @classmethod
    def of(
        cls, features: FeatureSet, split: SpeechSplit, share: object, gender: str | None, seed: int
    ) -> "Fold":
        """Keep the transcripts of a share of the training speech, or of one gender's.

        Then only the other gender is tested.
        """
        labeled, hidden = split.train, []
        if share is not None or gender is not None:
            share = 1.0 if share is None else number("data.labeled", share)
            labeled = choose_labeled(split.train, share, gender, seed)
            kept = {u.id for u in labeled}
            hidden = [u for u in split.train if u.id not in kept]
        bare = [u.unlabeled() for u in (*hidden, *(u for u in features.utterances if not u.text))]
        features, pieces = in_pieces(features.subset(bare))
        return cls(
            trainable(features.subset(labeled)),
            features,
            features.subset(split.development),
            features.subset([u for u in split.test if gender is None or u.gender != gender]),
            [u for u in hidden if len(pieces.get(u.id, ())) == 1],
        )

    @property
    def sets(self) -> dict[str, FeatureSet]:
        """Those that hold any speech, by name."""
        named = {name: x for name, x in vars(self).items() if isinstance(x, FeatureSet)}
        return {name: features for name, features in named.items() if features.utterances}


def load_partly_transcribed(data: Mapping[str, Any]) -> SpeechSource:
    """`data.path`, with all of `data.unlabeled` added as untranscribed speech."""
    source = load_speech(data)
    if data["unlabeled"] is None:
        return source
    plain = {"path": data["unlabeled"], "lexicon": None, "lm": None, "transcripts": "words"}
    more, corpus = load_speech({**data, **plain, "name": None}).corpus, source.corpus
    names = {u.id for u in corpus.utterances}
    spans = {(u.audio.resolve(), u.offset, u.start, u.end) for u in corpus.utterances}
    corpus.utterances += [
        replace(u.unlabeled(), id=f"unlabeled/{u.id}" if u.id in names else u.id)
        for u in more.utterances
        if (u.audio.resolve(), u.offset, u.start, u.end) not in spans
    ]
    corpus.skipped |= more.skipped
    return replace(source, description=f"{source.description} and {more.path}")
