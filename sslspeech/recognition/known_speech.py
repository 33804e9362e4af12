"""The transcribed speech that a recognizer has learned from, which must not measure it."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.fingerprints import NO_FINGERPRINTS, pooled_fingerprints, share_among
from sslspeech.data.splits import SpeechSplit
from sslspeech.data.subsets import is_for_training
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

KNOWN_SHARE = 0.25  # Of an utterance. A boundary that was moved takes in less of its neighbour.


@dataclass(frozen=True, eq=False)
class KnownSpeech:
    """Fingerprints of the speech that a model and its starts have met with transcripts.

    Attributes:
        trained: Of the speech that its sounds were trained on.
        development: Of the speech that was drawn to choose its settings.
        text: Of held-out speech whose transcripts then joined its language models.
    """

    trained: np.ndarray = field(default_factory=NO_FINGERPRINTS.copy)
    development: np.ndarray = field(default_factory=NO_FINGERPRINTS.copy)
    text: np.ndarray = field(default_factory=NO_FINGERPRINTS.copy)

    def extended(
        self,
        trained: Iterable[Utterance],
        development: Iterable[Utterance] = (),
        text: Iterable[Utterance] = (),
    ) -> "KnownSpeech":
        """Return what is known after a further training, which had these utterances."""
        drawn = filter(is_for_training, development)
        return KnownSpeech(
            np.union1d(self.trained, pooled_fingerprints(trained)),
            np.union1d(self.development, pooled_fingerprints(drawn)),
            np.union1d(self.text, pooled_fingerprints(text)),
        )

    def was_trained_on(self, utterance: Utterance) -> bool:
        """Return whether the model's sounds were trained on an utterance."""
        return share_among(utterance, self.trained) >= KNOWN_SHARE

    def has_learned(self, utterance: Utterance) -> bool:
        """Return whether the model has learned an utterance's sounds or its text."""
        shares = (share_among(utterance, known) for known in (self.trained, self.text))
        return sum(shares) >= KNOWN_SHARE

    def respected_by(self, split: SpeechSplit, redraws: bool) -> SpeechSplit:
        """Return a split for training the model further, in which its speech keeps its role.

        What it was trained on is not held out. With `redraws`, its development speech is again.
        """
        held_out = (*split.development, *split.test)
        learned = [u for u in held_out if self.was_trained_on(u)]
        if named := [u.id for u in learned if not is_for_training(u)]:
            log.warning("not scored, since the start was trained on them: %s", name_some(named))
        development = _without(split.development, learned)
        train = [*split.train, *filter(is_for_training, learned)]
        if redraws and all(map(is_for_training, split.development)):
            former = [u for u in split.train if share_among(u, self.development) >= KNOWN_SHARE]
            former = [u for u in former if not self.was_trained_on(u)]
            if len(former) < len(train):  # Something must be left to train on.
                development += former
                train = _without(train, former)
        if split.development and not development:
            log.warning("the start was trained on all the development speech, so none is held out")
        return SpeechSplit(train, development, _without(split.test, learned))


def unlearned_part(corpus: Corpus, known: KnownSpeech | None) -> Corpus:
    """Return a corpus without the speech that a model has learned, which is recorded as skipped."""
    if known is None:
        log.info("this model has no record of its training speech, so none can be left out")
        return corpus
    learned = [u for u in corpus.utterances if u.text and known.has_learned(u)]
    new = _without(corpus.utterances, learned)
    if learned and not any(utterance.text for utterance in new):
        raise InputError(
            f"the model was trained on all the transcribed speech of {corpus.path}, so that cannot "
            "measure it. Give speech that is new to it"
        )
    if learned:
        names = name_some(utterance.id for utterance in learned)
        log.warning(
            "left out %d utterance(s) that the model was trained on: %s", len(learned), names
        )
    skipped = {utterance.id: "the model was trained on it" for utterance in learned}
    return replace(corpus, utterances=new, skipped=corpus.skipped | skipped)


def _without(utterances: Sequence[Utterance], others: Sequence[Utterance]) -> list[Utterance]:
    left_out = {utterance.id for utterance in others}
    return [utterance for utterance in utterances if utterance.id not in left_out]
