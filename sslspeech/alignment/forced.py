"""Forced alignment of recordings of any length, with confidences."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import softmax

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
from sslspeech.fsa.graphs.arcs import SILENCE_WORD
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.models.acoustic import AcousticModel
from sslspeech.runtime.progress import track

# Frames are far from independent, so their log-likelihoods are scaled down for a posterior.
CONFIDENCE_SCALE = 0.5
# In seconds: an utterance up to the first is taken to say what its transcript does, one up to the
# second is aligned in one piece if it does, and no piece may be longer than the third.
TRUSTED, WHOLE, LONGEST_FORCED = 10.0, 45.0, 300.0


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
    """Align what matches or, if the texts are `exact`, all. Failures are skipped and listed."""
    corpus, rate, divisions = features.corpus, features.front_end.frame_rate, dict[str, Division]()
    for utterance in track(features.utterances, "Matching"):
        with corpus.skipping(utterance.id):
            text = texts[utterance.id]
            divisions[utterance.id] = division_of(model, features, utterance, text, lang, exact)
    usable = [utterance for utterance in features.utterances if utterance.id in divisions]
    if not usable:
        return {}
    short, pieces = _cut(features.subset(usable), divisions)
    words = {p.id: texts[name].words[x.first : x.last] for name in pieces for p, x in pieces[name]}
    speech = TranscribedSpeech(short, words, lang)
    speech.drop_too_short(model.hmm.tree.sizes)
    transforms = align_adapted(model, speech)
    edges = {name: alignment.edges / rate for name, alignment in speech.alignments.items()}
    edges |= boundaries.refine(speech, model, transforms) if boundaries else {}
    confidences = {
        u.id: _phone_confidences(emissions, speech.alignments[u.id], model.hmm.tree)
        for u, emissions in emissions_of(speech.features, model, transforms)
        if u.id in speech.alignments
    }

    results = {}
    for u in usable:
        if lost := [piece for piece, _ in pieces[u.id] if piece.id not in speech.alignments]:
            if u.id not in corpus.skipped:
                corpus.skip(
                    u.id, f"its transcript does not fit the audio from {lost[0].start:.0f} s"
                )
            continue
        states = np.full(features.lengths[u.id], -1, np.int32)
        results[u.id] = result = AlignedUtterance(
            u.id, u.recording or u.id, u.speaker, states=states
        )
        for piece, stretch in pieces[u.id]:
            labels = speech.alignments[piece.id].labels(model.hmm.tree)
            states[stretch.start : stretch.start + len(labels)] = labels // 2
            times = (piece.start + edges[piece.id]).tolist()
            _extend(result, speech, piece.id, times, confidences[piece.id])
        _add_text(result, texts[u.id], divisions[u.id], u.start, features.lengths[u.id], rate)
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
    """An utterance's pieces of up to `longest` seconds; an `InputError` if it has none."""
    frames, rate = features.lengths[utterance.id], features.front_end.frame_rate
    whole = Division([Stretch(0, frames, 0, len(text.words))], [])
    if frames <= (WHOLE if exact else TRUSTED) * rate or not text.words:
        return whole
    hmm, statics = model.unadapted or model.hmm, features.batch([utterance]).frames[0]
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
    """The features of the pieces alone, and each utterance's pieces."""
    starts = {
        name: sorted({0, *(at for x in own.pieces for at in x[:2])} - {features.lengths[name]})
        for name, own in divisions.items()
    }
    short, parts = features.cut({name: own[1:] for name, own in starts.items() if own[1:]})
    pieces = {}
    for name, division in divisions.items():
        by_start = dict(zip(starts[name], parts[name], strict=True))
        pieces[name] = [(by_start[x.start], x) for x in division.pieces]
    return short.subset([piece for own in pieces.values() for piece, _ in own]), pieces


def _phone_confidences(
    emissions: np.ndarray, alignment: Alignment, tree: ContextTree
) -> np.ndarray:
    order, edges = tree.phone_of_pdfs.argsort(), alignment.edges
    firsts = np.searchsorted(tree.phone_of_pdfs[order], np.arange(len(tree.sizes)))
    posteriors = softmax(CONFIDENCE_SCALE * np.maximum.reduceat(emissions[:, order], firsts, 1), 1)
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
    """Add the words and phones of one piece."""
    alignment, first = speech.alignments[name], 0
    for index, word in enumerate(alignment.words.tolist()):
        end = times[index + 1]
        if word != SILENCE_WORD:
            phone = speech.lang.phones[alignment.symbols[index] // context.PLACES]
            result.phones.append(Word(phone, times[index], end, float(confidences[index])))
        if word > SILENCE_WORD:
            text, confidence = speech.transcripts[name][word - 2], confidences[first : index + 1]
            result.words.append(Word(text, times[first], end, float(confidence.mean())))
        first = index + 1 if word else first


def _add_text(
    result: AlignedUtterance,
    text: WrittenText,
    division: Division,
    start: float,
    frames: int,
    rate: float,
) -> None:
    """Add the words as written, the sentences and the mismatches."""
    spoken = [index for x in division.pieces for index in range(x.first, x.last)]
    words, end = result.words, start + frames / rate
    for index, word in zip(spoken, words, strict=True):
        result.written.append(word._replace(text=text.tokens[index].written or word.text))
    result.mismatches.extend(division.timed_mismatches(text, start, rate))

    whole = frames <= WHOLE * rate and not division.mismatches and "\n" not in text.text.strip()
    resumed, reach = {x.last for x in division.mismatches}, np.inf if whole else MARGIN
    opening = (i for i, x in enumerate(spoken) if x in resumed or (text.breaks[x] and not whole))
    # A sentence takes some of the pauses around it, but nothing of its neighbours or of a mismatch.
    limits = [start, *((a.end + b.start) / 2 for a, b in pairwise(words)), end]
    before = {x.last: start + x.end / rate for x in division.mismatches}
    after = {x.first: start + x.start / rate for x in division.mismatches}
    for a, b in pairwise(sorted({0, *opening, len(words)})):
        first, last = spoken[a], spoken[b - 1] + 1
        left = max(words[a].start - reach, before.get(first, limits[a]))
        right = min(words[b - 1].end + reach, after.get(last, limits[b]))
        confidence = float(np.mean([word.confidence for word in words[a:b]]))
        result.sentences.append(Word(text.excerpt(first, last), left, right, confidence))
