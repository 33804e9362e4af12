"""Drawing queries from a transcribed corpus, and knowing which utterances hold them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sslspeech.alignment.results import AlignedUtterance
from sslspeech.data.corpus import Utterance
from sslspeech.data.lexicon import Lexicon
from sslspeech.errors import InputError
from sslspeech.retrieval.multilingual.subwords import TAG

MARGIN = 0.02  # Seconds around a spoken query.
MIN_UTTERANCES = 3


@dataclass(frozen=True, eq=False)
class Term:
    """A word, its IPA phones, an example cut from `source`, and the utterances that have it."""

    word: str
    phones: list[str]
    example: Utterance
    source: str
    relevant: frozenset[str]


def draw_terms(
    utterances: Sequence[Utterance],
    aligned: Mapping[str, AlignedUtterance],
    lexicon: Lexicon,
    least_phones: int,
    count: int,
    seed: int,
) -> tuple[list[Term], list[Term]]:
    """Draw `count` terms for testing, and as many for development.

    They are the words of `least_phones` or more that the most utterances have, dealt in turn. A
    word is passed over if its phones contain, or are part of, those of an earlier one. An
    utterance is relevant if its phones contain the word's, and the example is drawn at random. If
    there are too few such words, each is used again, with an example from another utterance.
    """

    def spelled(words: Sequence[str]) -> str:
        return "".join(f" {phone.rpartition(TAG)[0]}" for phone in lexicon.phones_of(words)) + " "

    ordered = sorted((u for u in utterances if u.id in aligned), key=lambda u: u.id)
    said = {u.id: [word.text for word in aligned[u.id].words] for u in ordered}
    sounds = {name: spelled(words) for name, words in said.items()}
    uses = Counter(word for words in said.values() for word in dict.fromkeys(words))
    random = np.random.default_rng(seed)
    terms: dict[str, Term] = {}  # By their spelled phones.

    def example_of(word: str, name: str, used: set[str]) -> tuple[Utterance, str]:
        unused = (u for u in ordered if u.id not in used)
        occurrences = [(u, x) for u in unused for x in aligned[u.id].words if x.text == word]
        whole, timed = occurrences[random.integers(len(occurrences))]
        start, end = max(whole.start, timed.start - MARGIN), timed.end + MARGIN
        return replace(whole.unlabeled(), id=name, start=start, end=end), whole.id

    def filled(firsts: list[Term]) -> list[Term]:
        drawn = list(firsts)
        for term in (firsts * (MIN_UTTERANCES - 1))[: count - len(firsts)]:
            word = term.example.id
            used = {other.source for other in drawn if other.word == term.word}
            example, source = example_of(word, f"{word} {len(used) + 1}", used)
            drawn.append(replace(term, example=example, source=source))
        return drawn

    for word, times in uses.most_common():
        sound = spelled([word])
        if times < MIN_UTTERANCES or len(terms) == 2 * count:
            break
        overlaps_earlier = any(sound in earlier or earlier in sound for earlier in terms)
        if len(sound.split()) >= least_phones and not overlaps_earlier:
            relevant = frozenset(name for name, phones in sounds.items() if sound in phones)
            example, source = example_of(word, word, set())
            terms[sound] = Term(word.rpartition(TAG)[0], sound.split(), example, source, relevant)
    if len(terms) < 2:
        raise InputError(
            f"too few words of {least_phones} phones occur {MIN_UTTERANCES} times to draw queries"
        )
    in_order = list(terms.values())
    return filled(in_order[::2]), filled(in_order[1::2])
