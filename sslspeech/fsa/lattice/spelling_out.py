"""From a lattice of letters to a lattice of the words that they spell, known or not.

A word w after the words h has the probability (1 - u) P(w | h) + u S(w). P is the language model
of words, which is zero for a word that it lacks. S is an n-gram of spellings, and u its share.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numba
import numpy as np

from sslspeech.data.tokenizer import SILENCE
from sslspeech.fsa.graphs.arcs import FINAL, SILENCE_WORD, arc_offsets
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.fsa.lm.ngram import END_ID, START_ID
from sslspeech.fsa.lm.trie import Trie, advance

MAX_PREFIXES = 40  # The most that are kept at each state of the lattice of letters.
MULTIPLIER = 0x5851F42D4C957F2D  # Of the 64-bit hash that identifies a spelling.
FIRST_WORD = SILENCE_WORD + 1  # The lowest label of a word.
NO_PREFIX = -1


class WordScorer(NamedTuple):
    """The two language models, as arrays that the search can index by a letter's label.

    Attributes:
        letter_ids: [labels], each letter's id in `spellings`.
        ends_word: [labels], whether a word break follows the letter.
        known_hashes: [known words], the rising `spelling_hash` of each word of `words`.
        known_ids: [known words], their ids there.
        spelled_share: The share of probability that `spellings` has.
    """

    letter_ids: np.ndarray
    ends_word: np.ndarray
    spellings: Trie
    known_hashes: np.ndarray
    known_ids: np.ndarray
    words: Trie
    spelled_share: float


class Prefix(NamedTuple):
    """The letters of one word so far, on one path through the lattice of letters.

    Attributes:
        score: The score of the best path from the start of the utterance to here.
        origin: The state of the word lattice at which the word began.
        spelling: The hash of its letters.
        acoustic: The log-likelihood of its letters.
        lm: The log-probability of its letters or, once it has ended, of the word.
        previous: The index of the prefix that is one letter shorter, or `NO_PREFIX` if it is empty.
        label: The label of its last arc.
    """

    score: float
    origin: int
    spelling: int
    acoustic: float
    lm: float
    spelling_history: int
    word_history: int
    previous: int
    label: int


def spelling_hash(labels: Sequence[int]) -> int:
    """Return the `Prefix.spelling` of a word whose letters have these labels."""
    value = 0
    for label in labels:
        value = (value + label) * MULTIPLIER % 2**64
    return value - 2**64 if value >= 2**63 else value


def spell_out(letters: Lattice, scorer: WordScorer, word_bonus: float, beam: float) -> Lattice:
    """Return the lattice of the words within `beam` of the best, with its own table of symbols.

    The scores of `scorer` take the place of the `lm` of `letters`. Of the ways to time the letters
    within a word, only the best is kept.
    """
    by_target = letters.targets.argsort(kind="stable")
    offsets = arc_offsets(letters.targets[by_target], len(letters.times))
    incoming = [column[by_target].astype(np.int64) for column in (letters.sources, letters.labels)]
    weights = float(letters.lm_weight), float(word_bonus), float(beam)
    arcs, scores, states, trail = _search(
        offsets, *incoming, letters.acoustic[by_target].astype(float), scorer, *weights
    )
    by_source = arcs[:, 0].argsort(kind="stable")
    sources, targets, prefixes = arcs[by_source].T.astype(np.int32, order="C")
    last_labels = trail[prefixes, 1].astype(np.int32)
    words = replace(
        letters,
        sources=sources,
        targets=targets,
        # Most arcs are pruned, so until then a word is labelled by its place in the trail.
        labels=np.where(last_labels < FIRST_WORD, last_labels, prefixes + FIRST_WORD),
        acoustic=scores[by_source, 0],
        lm=scores[by_source, 1],
        times=letters.times[states],
        word_bonus=word_bonus,
    )
    return _with_symbols(words.pruned(beam), trail, letters.symbols)


def _with_symbols(words: Lattice, trail: np.ndarray, letters: Sequence[str]) -> Lattice:
    """Spell the word of each arc by following the trail back, and label equal words alike."""
    previous_of, label_of = trail.T.tolist()
    texts: dict[int, str] = {}

    def text_of(prefix: int) -> str:
        unspelled = []
        while prefix not in texts and previous_of[prefix] != NO_PREFIX:
            unspelled.append(prefix)
            prefix = previous_of[prefix]
        text = texts.get(prefix, "")
        for longer in reversed(unspelled):
            text += letters[label_of[longer]]
            texts[longer] = text
        return text.rstrip()

    table = {"<eps>": 0, SILENCE: SILENCE_WORD}
    labels = [
        label if label < FIRST_WORD else table.setdefault(text_of(label - FIRST_WORD), len(table))
        for label in words.labels.tolist()
    ]
    return replace(words, symbols=list(table), labels=np.array(labels, np.int32), own_symbols=True)


@numba.njit(cache=True, nogil=True)
def _word_log_probability(
    scorer: WordScorer, spelling: int, spelled: float, word_history: int
) -> tuple[float, int]:
    """Mix the log-probability of a spelling with that of its word, and advance the history."""
    spelled += np.log(scorer.spelled_share)
    at = np.searchsorted(scorer.known_hashes, spelling)
    if at == len(scorer.known_hashes) or scorer.known_hashes[at] != spelling:
        return spelled, 0
    known, word_history = advance(scorer.words, word_history, scorer.known_ids[at])
    return np.logaddexp(spelled, known + np.log1p(-scorer.spelled_share)), word_history


@numba.njit(cache=True, nogil=True)
def _extended(
    prefix: Prefix,
    index: int,
    label: int,
    acoustic: float,
    scorer: WordScorer,
    lm_weight: float,
    word_bonus: float,
) -> Prefix:
    """Return `prefix`, which is number `index`, after one more arc."""
    spelling = (prefix.spelling + label) * MULTIPLIER
    spelling_history, word_history = prefix.spelling_history, prefix.word_history
    lm, bonus = prefix.lm, 0.0
    if label == FINAL:
        lm += advance(scorer.words, word_history, END_ID)[0]
        word_history = 0
    elif label != SILENCE_WORD:
        step, spelling_history = advance(
            scorer.spellings, spelling_history, scorer.letter_ids[label]
        )
        lm += step
        if scorer.ends_word[label]:
            lm += advance(scorer.spellings, spelling_history, END_ID)[0]
            lm, word_history = _word_log_probability(scorer, spelling, lm, word_history)
            bonus = word_bonus
    score = prefix.score + acoustic / lm_weight + lm - prefix.lm + bonus
    acoustic += prefix.acoustic
    return Prefix(
        score, prefix.origin, spelling, acoustic, lm, spelling_history, word_history, index, label
    )


@numba.njit(cache=True, nogil=True)
def _best_distinct(candidates: list[Prefix], beam: float) -> list[Prefix]:
    """Return the best candidate for each origin and spelling, best first and within the limits."""
    kept, seen = candidates[:0], {(0, 0)}
    for index in np.array([-candidate.score for candidate in candidates]).argsort():
        candidate = candidates[index]
        if len(kept) == MAX_PREFIXES or (len(kept) and candidate.score < kept[0].score - beam):
            break
        if (candidate.origin, candidate.spelling) not in seen:
            seen.add((candidate.origin, candidate.spelling))
            kept.append(candidate)
    return kept


@numba.njit(cache=True, nogil=True)
def _search(
    offsets: np.ndarray,
    sources: np.ndarray,
    labels: np.ndarray,
    acoustic: np.ndarray,
    scorer: WordScorer,
    lm_weight: float,
    word_bonus: float,
    beam: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Pass prefixes through a lattice of letters, whose arcs are sorted by target.

    Returns:
        The word lattice's arcs as source, target and last prefix; their acoustic and LM scores; the
        state of the lattice of letters for each state; and each prefix's `previous` and `label`.
    """
    word_start = advance(scorer.spellings, 0, START_ID)[1]
    sentence_start = advance(scorer.words, 0, START_ID)[1]
    prefixes = [Prefix(0.0, 0, 0, 0.0, 0.0, word_start, sentence_start, NO_PREFIX, 0)]
    first_prefix = np.zeros(len(offsets), np.int64)  # Of each state of the lattice of letters.
    first_prefix[1] = 1
    ended, ended_at, states = prefixes[:0], [0][:0], [0]
    for state in range(1, len(offsets) - 1):
        candidates = prefixes[:0]
        for a in range(offsets[state], offsets[state + 1]):
            for i in range(first_prefix[sources[a]], first_prefix[sources[a] + 1]):
                candidates.append(
                    _extended(prefixes[i], i, labels[a], acoustic[a], scorer, lm_weight, word_bonus)
                )
        state_of_history = {-1: 0}
        for prefix in _best_distinct(candidates, beam):
            if prefix.label >= FIRST_WORD and not scorer.ends_word[prefix.label]:
                prefixes.append(prefix)
                continue
            history = prefix.word_history
            if history not in state_of_history:
                origin = state_of_history[history] = len(states)
                states.append(state)
                prefixes.append(
                    Prefix(prefix.score, origin, 0, 0.0, 0.0, word_start, history, NO_PREFIX, 0)
                )
            ended.append(prefix)
            ended_at.append(state_of_history[history])
        first_prefix[state + 1] = len(prefixes)

    arcs, scores = np.empty((len(ended), 3), np.int64), np.empty((len(ended), 2))
    for i, prefix in enumerate(ended):
        arcs[i] = prefix.origin, ended_at[i], len(prefixes) + i
        scores[i] = prefix.acoustic, prefix.lm
    trail = np.empty((len(prefixes) + len(ended), 2), np.int64)
    for i, prefix in enumerate(prefixes + ended):
        trail[i] = prefix.previous, prefix.label
    return arcs, scores, np.array(states), trail
