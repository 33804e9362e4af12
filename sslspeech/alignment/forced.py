"""Forced alignment of recordings of any length, with confidences."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import scipy

from sslspeech.alignment.boundaries import BoundaryModel, emissions_of
from sslspeech.alignment.chain import Chain
from sslspeech.alignment.long_recordings import MARGIN, Division, Stretch, divide
from sslspeech.alignment.matching import Matcher
from sslspeech.alignment.results import AlignedUtterance
from sslspeech.alignment.transcript import WrittenText
from sslspeech.data.corpus import Utterance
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


def align_features(
    model: AcousticModel, features: FeatureSet, transcripts: Mapping[str, Sequence[str]], lang: Lang
) -> dict[str, AlignedUtterance]:
    """Align each utterance to all of its words, along the best path."""
    texts = {u.id: WrittenText.of_words(transcripts[u.id]) for u in features.utterances}
    return align_texts(model, features, texts, lang, None, exact=True)


def align_texts(
    model: AcousticModel,
    features: FeatureSet,
    texts: Mapping[str, WrittenText],
    lang: Lang,
    boundaries: BoundaryModel | None,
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
            divisions[utterance.id] = division_of(model, features, utterance, text, lang, exact)
    usable = [utterance for utterance in features.utterances if utterance.id in divisions]
    if not usable:
        return {}
    piece_features, pieces = _cut(features.subset(usable), divisions)
    words = {
        piece.id: texts[name].words[stretch.first : stretch.last]
        for name in pieces
        for piece, stretch in pieces[name]
    }
    speech = TranscribedSpeech(piece_features, words, lang)
    speech.drop_too_short(model.hmm.tree.sizes)
    transforms = align_adapted(model, speech)
    edges = {name: alignment.edges / rate for name, alignment in speech.alignments.items()}
    if boundaries:
        edges |= boundaries.refine(speech, model, transforms)
    confidences = {
        u.id: _phone_confidences(emissions, speech.alignments[u.id], model.hmm.tree)
        for u, emissions in emissions_of(speech.features, model, transforms)
        if u.id in speech.alignments
    }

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
            labels = speech.alignments[piece.id].labels(model.hmm.tree)
            states[stretch.start : stretch.start + len(labels)] = labels // 2
            times = (piece.start + edges[piece.id]).tolist()
            _extend(result, speech, piece.id, times, confidences[piece.id])
        _add_text(result, texts[name], divisions[name], utterance.start, frames, rate)
        results[name] = result
    return results


def division_of(
    model: AcousticModel,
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
    hmm = model.unadapted or model.hmm
    statics = features.batch([utterance]).frames[0]
    matcher = Matcher.of(hmm, model.projection, statics, rate)
    match = matcher(Chain.of(text.words, lang, hmm.tree), text.breaks)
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


def _cut(
    features: FeatureSet, divisions: Mapping[str, Division]
) -> tuple[FeatureSet, dict[str, list[tuple[Utterance, Stretch]]]]:
    """Return the features of the pieces alone, and each utterance's pieces."""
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
    return cut_features.subset(kept), pieces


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
    name: str,
    times: Sequence[float],
    confidences: np.ndarray,
) -> None:
    """Add the words and phones of the piece `name` to `result`."""
    alignment = speech.alignments[name]
    first = 0  # The first phone of the current word.
    for index, word in enumerate(alignment.words.tolist()):
        end = times[index + 1]
        if word != SILENCE_WORD:
            phone = speech.lang.phones[alignment.symbols[index] // context.PLACES]
            result.phones.append(Word(phone, times[index], end, float(confidences[index])))
        if word > SILENCE_WORD:
            text = speech.transcripts[name][word - 2]  # Labels start with NO_WORD and SILENCE_WORD.
            confidence = float(confidences[first : index + 1].mean())
            result.words.append(Word(text, times[first], end, confidence))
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
