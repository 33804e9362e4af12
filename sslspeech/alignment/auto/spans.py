"""Aligning a short recording whole, so that the times which its file has already are no help."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

from sslspeech.alignment.forced import TRUSTED
from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.errors import InputError
from sslspeech.features.activity import speech_spans
from sslspeech.features.extraction import static_features
from sslspeech.features.mfcc import MFCC


def without_times(corpus: Corpus) -> Corpus:
    """Return the corpus without its timed words and phones, or the spans that those gave it.

    The reader bounds an utterance by its timed words. One that is alone in a short recording gets
    all of that, unless there is other speech, such as a carrier phrase.
    """
    uses = Counter(utterance.audio for utterance in corpus.utterances)
    spanned = (_widened(u) if u.words and uses[u.audio] == 1 else u for u in corpus.utterances)
    return replace(corpus, utterances=[replace(u, words=(), phones=()) for u in spanned])


def _widened(utterance: Utterance) -> Utterance:
    with suppress(InputError):  # Audio that cannot be read is skipped later, with the reason.
        if (duration := audio_info(utterance.audio)[1]) <= TRUSTED:
            whole = replace(utterance, start=0.0, end=None)
            front_end = MFCC()
            loudness = static_features(whole, front_end)[:, front_end.loudness_column].numpy()
            spans = speech_spans(loudness, front_end.frame_rate)
            edges = [frame / front_end.frame_rate for span in spans for frame in span]
            if all(utterance.start <= x <= utterance.end_within(duration) for x in edges):
                return whole
    return utterance
