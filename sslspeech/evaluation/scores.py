"""How good transcripts are: their errors in words, characters and letters, and how sure that is.

A character is a code point after composing accents. WER equals sclite's figure, and letter errors
its figure under `-c`. jiwer breaks ties otherwise, and can differ by an error now and then.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from sslspeech.data.corpus import Utterance
from sslspeech.data.tokenizer import UNSPACED, is_unspaced
from sslspeech.errors import InputError
from sslspeech.evaluation.sclite import NOTHING, sclite_alignment
from sslspeech.evaluation.significance import paired_bootstrap, ratio_interval

MEASURES = {"wer": "WER", "cer": "CER", "letter_errors": "letter errors"}
# Characters are aligned in blocks of at least this many words, which bounds the memory.
BLOCK_WORDS = 300
MIXED_TOKEN = re.compile(f"[{UNSPACED}]|[^{UNSPACED}]+")

Pair = tuple[str, str]


class Count(NamedTuple):
    """The substitutions, deletions and insertions in a reference of `size` tokens."""

    errors: int
    size: int


class Passage(NamedTuple):
    """Consecutive utterances with the words of each, and one hypothesis for all of them."""

    utterances: Sequence[Utterance]
    references: Sequence[Sequence[str]]
    hypothesis: Sequence[str]


@dataclass(frozen=True)
class ScoredUtterance:
    """An utterance of the reference, with its aligned tokens and its `Count` for each measure.

    Attributes:
        words: The reference's words, which in a script without spaces have several tokens.
    """

    utterance: Utterance
    pairs: list[Pair]
    counts: dict[str, Count]
    words: Sequence[str]

    @property
    def reference(self) -> list[str]:
        """The words that were said."""
        return [said for said, _ in self.pairs if said != NOTHING]

    @property
    def hypothesis(self) -> list[str]:
        """The words that were written."""
        return [written for _, written in self.pairs if written != NOTHING]


@dataclass(frozen=True)
class Scores:
    """The errors of one system's transcripts. All rates and shares are percentages.

    `sslspeech.score` and `Recognizer.evaluate` return it. Where a method takes a `measure`, that is
    `"wer"`, `"cer"` or `"letter_errors"`.

    Attributes:
        utterances: Each utterance of the reference, with its aligned words and its errors.
        known_words: The words that the model knows, if a model of words was given.
        other: The scores of a second system on the same reference, if one was given.
        unit: What `wer` counts: `words`, or `phones` for a recognizer of phones.
        skipped: The reason for each utterance that `evaluate` could not use, by id.
        is_training_error: The model was trained on this speech, so new speech has more errors.

    Examples:
        >>> said = {"a": ["the", "cat", "sat"], "b": ["down"]}
        >>> written = {"a": ["the", "hat", "sat"], "b": ["down"]}
        >>> scores = sslspeech.Scores.of_words(said, written)
        >>> scores
        Scores(wer=25.00, cer=6.67, letter_errors=7.69)
        >>> scores.by_file["b"].wer
        0.0
    """

    utterances: Sequence[ScoredUtterance] = field(repr=False)
    known_words: Collection[str] | None = field(default=None, repr=False)
    other: "Scores | None" = None
    unit: str = "words"
    skipped: Mapping[str, str] = field(default_factory=dict, repr=False)
    is_training_error: bool = False

    @classmethod
    def of_passages(cls, passages: Sequence[Passage]) -> "Scores":
        """Align each passage, and charge each error to the utterance in which it falls."""
        return cls([scored for passage in passages for scored in _scored(passage)])

    @classmethod
    def of_words(
        cls, references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]
    ) -> "Scores":
        """Score lists of words, which are given by utterance id."""
        return cls.of_passages(
            [
                Passage([Utterance(name, Path(name), name)], [words], hypotheses[name])
                for name, words in references.items()
            ]
        )

    def beside(self, other: "Scores") -> "Scores":
        """Return these scores with a second system's as `other`, on the utterances of both."""
        both = {x.utterance.id for x in self.utterances} & {
            x.utterance.id for x in other.utterances
        }
        first, second = (
            replace(side, utterances=[x for x in side.utterances if x.utterance.id in both])
            for side in (self, other)
        )
        return replace(first, other=second)

    def __repr__(self) -> str:
        rates = ", ".join(f"{measure}={self.rate(measure):.2f}" for measure in MEASURES)
        return f"Scores({rates}{', is_training_error=True' * self.is_training_error})"

    @property
    def wer(self) -> float:
        """The word error rate, or the mixed error rate if `is_mixed`."""
        return self.rate("wer")

    @property
    def is_mixed(self) -> bool:
        """Whether the reference has a script without spaces, each letter of which is a token."""
        return any(is_unspaced(token) for scored in self.utterances for token in scored.reference)

    @property
    def cer(self) -> float:
        """The character error rate, in which the space between two words is a character."""
        return self.rate("cer")

    @property
    def letter_errors(self) -> float:
        """The error rate of the characters without spaces, which ignores word breaks."""
        return self.rate("letter_errors")

    @property
    def unseen_words(self) -> float | None:
        """The share of the reference's words that the model does not know; None without a model."""
        if self.known_words is None:
            return None
        said = [word for scored in self.utterances for word in scored.words]
        return 100 * sum(word not in self.known_words for word in said) / max(1, len(said))

    @property
    def by_speaker(self) -> dict[str, "Scores"]:
        """The scores of each speaker of the reference."""
        return self._grouped(lambda utterance: utterance.speaker)

    @property
    def by_file(self) -> dict[str, "Scores"]:
        """The scores of each recording."""
        return self._grouped(lambda utterance: utterance.recording or utterance.id)

    def count(self, measure: str) -> Count:
        """Return the total errors and size under `measure`."""
        counts = self._counts(measure)
        return Count(sum(x.errors for x in counts), sum(x.size for x in counts))

    def rate(self, measure: str) -> float:
        """Return the error rate under `measure`, in percent."""
        errors, size = self.count(measure)
        return 100 * errors / max(1, size)

    def interval(self, measure: str) -> tuple[float, float] | None:
        """Return the 95% bootstrap interval of an error rate, by redrawing utterances.

        Args:
            measure: `"wer"`, `"cer"` or `"letter_errors"`.

        Returns:
            The lower and the upper bound in percent, or None with fewer than two utterances.

        Raises:
            InputError: If `measure` is none of those.
        """
        counts = self._counts(measure)
        if len(counts) < 2:
            return None
        low, high = ratio_interval([x.errors for x in counts], [x.size for x in counts])
        return 100 * low, 100 * high

    def p_value(self, measure: str) -> float | None:
        """Test whether `other` is as good as this system, by the paired bootstrap over utterances.

        Args:
            measure: `"wer"`, `"cer"` or `"letter_errors"`.

        Returns:
            The two-sided p-value, which is 1 for a single utterance, or None without `other`.

        Raises:
            InputError: If there is an `other`, and `measure` is none of those.
        """
        if self.other is None:
            return None
        pairs = zip(self._counts(measure), self.other._counts(measure), strict=True)
        differences = [ours.errors - theirs.errors for ours, theirs in pairs]
        return paired_bootstrap(differences) if len(differences) > 1 else 1.0

    def as_json(self) -> dict[str, Any]:
        """Return the scores as the JSON object that `--json` prints.

        Returns:
            The three rates, `unseen_words`, the numbers of `utterances` and `words`, `unit`,
            `mixed`, `intervals`, `by_speaker` and `by_file`. With a second system, it also has
            `other` and `p_values`. A training error has all these under `training_error`.
        """
        summary = self._totals() | {
            "unit": self.unit,
            "mixed": self.is_mixed,
            "intervals": {measure: self.interval(measure) for measure in MEASURES},
            "by_speaker": {name: part._totals() for name, part in self.by_speaker.items()},
            "by_file": {name: part._totals() for name, part in self.by_file.items()},
        }
        if self.other:
            summary["other"] = self.other.as_json()
            summary["p_values"] = {measure: self.p_value(measure) for measure in MEASURES}
        return {"training_error": summary} if self.is_training_error else summary

    def _totals(self) -> dict[str, Any]:
        sizes = {"utterances": len(self.utterances), "words": self.count("wer").size}
        rates = {measure: self.rate(measure) for measure in MEASURES}
        return {**rates, "unseen_words": self.unseen_words, **sizes}

    def _counts(self, measure: str) -> list[Count]:
        if measure not in MEASURES:
            raise InputError(f"the measure must be one of {', '.join(MEASURES)}, not {measure!r}")
        return [scored.counts[measure] for scored in self.utterances]

    def _grouped(self, name_of: Callable[[Utterance], str]) -> dict[str, "Scores"]:
        groups: dict[str, list[ScoredUtterance]] = {}
        for scored in self.utterances:
            groups.setdefault(name_of(scored.utterance), []).append(scored)
        others = self.other._grouped(name_of) if self.other else {}
        return {
            name: replace(self, utterances=group, other=others.get(name))
            for name, group in groups.items()
        }


def mixed_tokens(words: Iterable[str]) -> list[str]:
    """Return words with each letter of a script without spaces apart, together with its marks."""
    tokens: list[str] = []
    for word in words:
        for at, part in enumerate(MIXED_TOKEN.findall(word)):
            if at and not part[1:] and unicodedata.category(part)[0] == "M":
                tokens[-1] += part
            else:
                tokens.append(part)
    return tokens


def _scored(passage: Passage) -> Iterator[ScoredUtterance]:
    references = [mixed_tokens(words) for words in passage.references]
    said = [token for reference in references for token in reference]
    tokens = sclite_alignment(said, mixed_tokens(passage.hypothesis))
    # The space before an utterance's first word belongs to it.
    spaced = iter(_spaced(said, " "))
    spaced_sizes = [sum(len(next(spaced)) for _ in reference) for reference in references]
    letter_sizes = [sum(map(len, reference)) for reference in references]
    parts = {
        "wer": _divided(tokens, [len(reference) for reference in references]),
        "cer": _divided(_character_pairs(tokens, " "), spaced_sizes),
        "letter_errors": _divided(_character_pairs(tokens, ""), letter_sizes),
    }
    for index, utterance in enumerate(passage.utterances):
        counts = {measure: _count(pairs[index]) for measure, pairs in parts.items()}
        yield ScoredUtterance(utterance, parts["wer"][index], counts, passage.references[index])


def _spaced(tokens: Sequence[str], space: str) -> list[str]:
    """Return each token with the space before it. A script without spaces has none around it."""
    return [
        space + token if at and not (is_unspaced(token) or is_unspaced(tokens[at - 1])) else token
        for at, token in enumerate(tokens)
    ]


def _character_pairs(tokens: Sequence[Pair], space: str) -> list[Pair]:
    """Align the characters of aligned tokens, which are joined by `space`."""
    sides = [iter(_spaced([x[side] for x in tokens if x[side]], space)) for side in (0, 1)]
    pairs: list[Pair] = []
    for block in _blocks(tokens):
        said, written = ("".join(next(sides[n]) for pair in block if pair[n]) for n in (0, 1))
        pairs += sclite_alignment(said, written)
    return pairs


def _blocks(words: Sequence[Pair]) -> Iterator[Sequence[Pair]]:
    """Cut aligned words after a right one, where the characters' alignment would pass too."""
    start = 0
    for end, (said, written) in enumerate(words, 1):
        if end - start >= (BLOCK_WORDS if said == written else 3 * BLOCK_WORDS):
            yield words[start:end]
            start = end
    yield words[start:]


def _divided(pairs: Sequence[Pair], sizes: Sequence[int]) -> list[list[Pair]]:
    """Divide an alignment among references of these sizes. An insertion joins the one before."""
    owners = iter([index for index, size in enumerate(sizes) for _ in range(size)])
    parts: list[list[Pair]] = [[] for _ in sizes]
    owner = 0
    for pair in pairs:
        if pair[0] != NOTHING:
            owner = next(owners)
        parts[owner].append(pair)
    return parts


def _count(pairs: Sequence[Pair]) -> Count:
    errors = sum(said != written for said, written in pairs)
    return Count(errors, sum(said != NOTHING for said, _ in pairs))
