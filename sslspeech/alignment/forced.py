"""Forced alignment of recordings of any length, with confidences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from torch import Tensor

from sslspeech.alignment.boundaries import BoundaryModel, emissions_of
from sslspeech.alignment.chain import Chain
from sslspeech.alignment.long_recordings import MARGIN, Division, Stretch, divide
from sslspeech.alignment.matching import Matcher
from sslspeech.alignment.results import AlignedUtterance
from sslspeech.alignment.transcript import WrittenText
from sslspeech.alignment.vocabulary import own_phones
from sslspeech.data.corpus import Utterance
from sslspeech.data.tokenizer import Token
from sslspeech.errors import InputError
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.activity import is_loud
from sslspeech.features.batches import FeatureSet
from sslspeech.features.cutting import LONGEST_PIECE
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.alignment import Alignment
from sslspeech.fsa.graphs.arcs import NO_WORD, SILENCE_WORD
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.models.acoustic import AcousticModel
from sslspeech.runtime.progress import track

# Frames are far from independent, so their log-likelihoods are scaled down for a posterior.
CONFIDENCE_SCALE = 0.5
TRUSTED = 10.0  # Seconds, up to which an utterance is taken to say what its transcript does.
WHOLE = 45.0  # Seconds, up to which an utterance that does so is aligned in one piece.
LONGEST_FORCED = 300.0  # Seconds; no piece may be longer.


class Timing(NamedTuple):
    """The edges [N + 1] of N aligned phones in seconds, and their confidences [N]."""

    edges: np.ndarray
    confidences: np.ndarray


class Aligner(Protocol):
    """What scores frames against the tied states of `tree`, to match a text and to time it."""

    @property
    def tree(self) -> ContextTree:
        """The tied states that `align` uses."""

    def matcher(self, statics: Tensor, rate: float) -> Matcher:
        """Return the search for a text's words in an utterance's features [T, F]."""

    def align(self, speech: TranscribedSpeech) -> dict[str, Timing]:
        """Set the alignments of `speech`, and return the timing of each, by id."""


@dataclass(frozen=True)
class TrainedAligner:
    """The `Aligner` of a recognizer's Gaussians. Any `boundaries` refine its times."""

    model: AcousticModel
    boundaries: BoundaryModel | None = None

    @property
    def tree(self) -> ContextTree:
        return self.model.hmm.tree

    def matcher(self, statics: Tensor, rate: float) -> Matcher:
        hmm = self.model.unadapted or self.model.hmm
        return Matcher.of(hmm, self.model.projection, statics, rate)

    def align(self, speech: TranscribedSpeech) -> dict[str, Timing]:
        transforms = align_adapted(self.model, speech)
        rate = speech.features.front_end.frame_rate
        alignments = speech.alignments
        edges = {name: alignment.edges / rate for name, alignment in alignments.items()}
        if self.boundaries:
            edges |= self.boundaries.refine(speech, self.model, transforms)
        return {
            u.id: Timing(edges[u.id], _phone_confidences(emissions, alignments[u.id], self.tree))
            for u, emissions in emissions_of(speech.features, self.model, transforms)
            if u.id in alignments
        }


def align_features(
    model: AcousticModel, features: FeatureSet, transcripts: Mapping[str, Sequence[str]], lang: Lang
) -> dict[str, AlignedUtterance]:
    """Align each utterance to all of its words, along the best path."""
    texts = {u.id: WrittenText.of_words(transcripts[u.id]) for u in features.utterances}
    return align_texts(TrainedAligner(model), features, texts, lang, exact=True)


def align_texts(
    aligner: Aligner,
    features: FeatureSet,
    texts: Mapping[str, WrittenText],
    lang: Lang,
    exact: bool,
) -> dict[str, AlignedUtterance]:
    """Align the parts of each text that match its audio or, if the texts are `exact`, all of it.

    An utterance that fails is skipped, and listed in the corpus's `skipped`.
    """
    corpus = features.corpus
    rate = features.front_end.frame_rate
    divisions: dict[str, Division] = {}
    for utterance in track(features.utterances, "Matching"):
        with corpus.skipping(utterance.id):
            text = texts[utterance.id]
            divisions[utterance.id] = division_of(aligner, features, utterance, text, lang, exact)
    usable = [utterance for utterance in features.utterances if utterance.id in divisions]
    if not usable:
        return {}
    speech, pieces = cut_speech(features.subset(usable), divisions, texts, lang)
    speech.drop_too_short(aligner.tree.sizes)
    timings = aligner.align(speech)

    results = {}
    for utterance in usable:
        name = utterance.id
        if lost := [piece for piece, _ in pieces[name] if piece.id not in speech.alignments]:
            if name not in corpus.skipped:
                reason = f"its transcript does not fit the audio from {lost[0].start:.0f} s"
                corpus.skip(name, reason)
            continue
        frames = features.lengths[name]
        states = np.full(frames, -1, np.int32)
        recording = utterance.recording or name
        result = AlignedUtterance(name, recording, utterance.speaker, states=states)
        for piece, stretch in pieces[name]:
            labels = speech.alignments[piece.id].labels(aligner.tree)
            states[stretch.start : stretch.start + len(labels)] = labels // 2
            tokens = texts[name].tokens[stretch.first : stretch.last]
            _extend(result, speech, piece, tokens, timings[piece.id])
        _add_text(result, texts[name], divisions[name], utterance.start, frames, rate)
        results[name] = result
    return results


def division_of(
    aligner: Aligner,
    features: FeatureSet,
    utterance: Utterance,
    text: WrittenText,
    lang: Lang,
    exact: bool,
    longest: float = LONGEST_PIECE,
) -> Division:
    """Divide an utterance into the pieces to align, and the mismatches between them.

    A short utterance stays whole. A long one is cut at pauses, into pieces of up to `longest`
    seconds where it can be.

    Raises:
        InputError: If no part of the text matches, or a piece is longer than `LONGEST_FORCED`.
    """
    frames = features.lengths[utterance.id]
    rate = features.front_end.frame_rate
    whole = Division([Stretch(0, frames, 0, len(text.words))], [])
    if frames <= (WHOLE if exact else TRUSTED) * rate or not text.words:
        return whole
    statics = features.batch([utterance]).frames[0]
    matcher = aligner.matcher(statics, rate)
    match = matcher(Chain.of(text.words, lang, matcher.tree), text.breaks)
    if (column := features.front_end.loudness_column) is not None:
        match.sound[~is_loud(statics[:, column].numpy())] = 0
    division = divide(match, text.breaks, rate, longest, exact)
    if not division.pieces:
        raise InputError(f"no part of its transcript matches {utterance.audio}")
    for start, end, _, _ in division.pieces:
        if end - start > LONGEST_FORCED * rate:
            span = f"{utterance.start + start / rate:.0f} to {utterance.start + end / rate:.0f} s"
            raise InputError(f"its transcript does not fit the audio from {span}")
    return whole if frames <= WHOLE * rate and not division.mismatches else division


def cut_speech(
    features: FeatureSet,
    divisions: Mapping[str, Division],
    texts: Mapping[str, WrittenText],
    lang: Lang,
) -> tuple[TranscribedSpeech, dict[str, list[tuple[Utterance, Stretch]]]]:
    """Return the pieces of `divisions` with their words, and each utterance's pieces."""
    starts = {}
    for name, division in divisions.items():
        edges = {frame for stretch in division.pieces for frame in (stretch.start, stretch.end)}
        starts[name] = sorted({0, *edges} - {features.lengths[name]})
    cuts = {name: frames[1:] for name, frames in starts.items() if len(frames) > 1}
    cut_features, parts = features.cut(cuts)
    pieces = {}
    for name, division in divisions.items():
        by_start = dict(zip(starts[name], parts[name], strict=True))
        pieces[name] = [(by_start[stretch.start], stretch) for stretch in division.pieces]
    kept = [piece for pairs in pieces.values() for piece, _ in pairs]
    words = {
        piece.id: texts[name].words[stretch.first : stretch.last]
        for name in pieces
        for piece, stretch in pieces[name]
    }
    return TranscribedSpeech(cut_features.subset(kept), words, lang), pieces


def _phone_confidences(
    emissions: np.ndarray, alignment: Alignment, tree: ContextTree
) -> np.ndarray:
    """Return each aligned phone's mean posterior. A phone scores as its best tied state does."""
    edges = alignment.edges
    order = tree.phone_of_pdfs.argsort()
    firsts = np.searchsorted(tree.phone_of_pdfs[order], np.arange(len(tree.sizes)))
    phone_scores = np.maximum.reduceat(emissions[:, order], firsts, 1)
    posteriors = scipy.special.softmax(CONFIDENCE_SCALE * phone_scores, 1)
    phones = np.repeat(alignment.symbols // context.PLACES, np.diff(edges))
    aligned = posteriors[np.arange(len(phones)), phones]
    return np.asarray(np.add.reduceat(aligned, edges[:-1]) / np.diff(edges))


def _extend(
    result: AlignedUtterance,
    speech: TranscribedSpeech,
    piece: Utterance,
    tokens: Sequence[Token],
    timing: Timing,
) -> None:
    """Add the words and phones of a piece to `result`, with the user's own labels."""
    alignment = speech.alignments[piece.id]
    times = (piece.start + timing.edges).tolist()

    def timed(text: str, first: int, last: int) -> Word:
        return Word(text, times[first], times[last], float(timing.confidences[first:last].mean()))

    first = 0  # The first phone of the current word.
    for index, word in enumerate(alignment.words.tolist()):
        if word > SILENCE_WORD:
            token = tokens[word - 2]  # Labels start with NO_WORD and SILENCE_WORD.
            result.words.append(timed(token.word, first, index + 1))
            aligned = (alignment.symbols[first : index + 1] // context.PLACES).tolist()
            for label, count in own_phones(speech.lang, token, aligned):
                result.phones.append(timed(label, first, first + count))
                first += count
        if word != NO_WORD:
            first = index + 1


def _add_text(
    result: AlignedUtterance,
    text: WrittenText,
    division: Division,
    start: float,
    frames: int,
    rate: float,
) -> None:
    """Add the words as written, the sentences and the mismatches to `result`."""
    spoken = [index for piece in division.pieces for index in range(piece.first, piece.last)]
    words = result.words
    end = start + frames / rate
    for index, word in zip(spoken, words, strict=True):
        result.written.append(word._replace(text=text.tokens[index].written or word.text))
    result.mismatches.extend(division.timed_mismatches(text, start, rate))

    is_one_line = "\n" not in text.text.strip()
    is_one_sentence = frames <= WHOLE * rate and not division.mismatches and is_one_line
    reach = np.inf if is_one_sentence else MARGIN
    resumed = {mismatch.last for mismatch in division.mismatches}
    openings = [
        position
        for position, index in enumerate(spoken)
        if index in resumed or (text.breaks[index] and not is_one_sentence)
    ]
    # A sentence takes some of the pauses around it, but nothing of its neighbours or of a mismatch.
    limits = [start, *((a.end + b.start) / 2 for a, b in pairwise(words)), end]
    before = {x.last: start + x.end / rate for x in division.mismatches}
    after = {x.first: start + x.start / rate for x in division.mismatches}
    for a, b in pairwise(sorted({0, *openings, len(words)})):
        first, last = spoken[a], spoken[b - 1] + 1
        left = max(words[a].start - reach, before.get(first, limits[a]))
        right = min(words[b - 1].end + reach, after.get(last, limits[b]))
        confidence = float(np.mean([word.confidence for word in words[a:b]]))
        result.sentences.append(Word(text.excerpt(first, last), left, right, confidence))
