"""Dividing a corpus into transcribed, untranscribed, development and test speech."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.splits import SpeechSplit, choose_labeled
from sslspeech.data.subsets import is_for_training
from sslspeech.errors import InputError
from sslspeech.features.batches import FeatureSet
from sslspeech.features.cutting import drop_too_long, in_pieces
from sslspeech.recognition.config import SpeechData
from sslspeech.recognition.datasets import SpeechSource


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
        cls,
        features: FeatureSet,
        split: SpeechSplit,
        share: float | None,
        gender: str | None,
        seed: int,
        spare: Sequence[Utterance] = (),
    ) -> "Fold":
        """Return the fold that keeps the transcripts of a share of the training speech.

        With `gender`, only that gender's are kept, and only the other is tested. The transcripts of
        `spare` are always hidden.
        """
        labeled = split.train
        hidden = list(spare)
        if share is not None or gender is not None:
            share = 1.0 if share is None else share
            labeled = choose_labeled(split.train, share, gender, seed)
            kept = {u.id for u in labeled}
            hidden += [u for u in split.train if u.id not in kept]
        untranscribed = [u for u in features.utterances if not u.text and is_for_training(u)]
        unlabeled = [u.unlabeled() for u in (*hidden, *untranscribed)]
        features, pieces = in_pieces(features.subset(unlabeled))
        return cls(
            labeled=drop_too_long(features.subset(labeled)),
            unlabeled=features,
            development=features.subset(split.development),
            test=features.subset([u for u in split.test if gender is None or u.gender != gender]),
            hidden=[u for u in hidden if len(pieces.get(u.id, ())) == 1],
        )

    @property
    def held_out(self) -> list[Utterance]:
        """The development and the test utterances."""
        return [*self.development.utterances, *self.test.utterances]

    @property
    def sets(self) -> dict[str, FeatureSet]:
        """The fold's sets of features that hold any speech, by name."""
        named = {name: x for name, x in vars(self).items() if isinstance(x, FeatureSet)}
        return {name: features for name, features in named.items() if features.utterances}


def beyond_minutes(corpus: Corpus, split: SpeechSplit) -> list[Utterance]:
    """Return the transcribed training speech that `data.minutes` left out of the split."""
    divided = {utterance.id for part in split for utterance in part} | corpus.skipped.keys()
    left_out = (u for u in corpus.utterances if u.text and u.id not in divided)
    return [u for u in left_out if is_for_training(u)]


def labeled_share(data: SpeechData) -> float | None:
    """Return the share of the training speech that keeps its transcripts, or None for all.

    That is `data.labeled`. The built-in corpus is all transcribed, so by default it keeps a part.
    """
    choices = (data.path, data.unlabeled, data.labeled, data.labeled_gender, data.minutes)
    chosen = any(choice is not None for choice in choices)
    return data.labeled if chosen or data.name != "synthetic" else 0.25


def without_some_audio(
    split: SpeechSplit, source: SpeechSource, data: SpeechData, seed: int
) -> tuple[SpeechSplit, SpeechSource]:
    """Turn `data.text_only` of the training utterances into text without audio.

    A sentence that any other utterance has too is left out of that text.
    """
    if not (share := data.text_only):
        return split, source
    if not 0 < share < 1 or source.lm:
        raise InputError("data.text_only must be a share below 1, for a corpus without an LM")
    drawn = np.random.default_rng(seed).random(len(split.train)) < share
    kept = split._replace(train=list(compress(split.train, ~drawn)))
    spoken = {u.text for part in kept for u in part}
    written = (u.text or "" for u in compress(split.train, drawn) if u.text not in spoken)
    text = source.text._replace(sentences=(*source.text.sentences, *written))
    return kept, replace(source, text=text)
