"""Making a query from a recording of a word, from its phones, or from its spelling."""

import math
from collections.abc import Sequence

from sslspeech.data import ipa
from sslspeech.errors import InputError, name_some
from sslspeech.fsa.graphs.context import NOISE
from sslspeech.fsa.graphs.phone_graph import PHONE_MARK
from sslspeech.recognition.model import Members
from sslspeech.retrieval import queries
from sslspeech.retrieval.index_decoder import DecodedPiece, IndexDecoder
from sslspeech.retrieval.queries import Query
from sslspeech.retrieval.search import SearchOptions
from sslspeech.retrieval.surrogates import members_by_name

SPOKEN_WIDTH = 5.0  # The default lattice beam of a spoken query.
WRITTEN_WIDTH = 0.5  # The default least similarity of a phone's alternatives, negated.
# A lattice's score counts for more where the query's phones are likely to be right.
TRUST = 0.1
FOREIGN_TRUST = 0.01  # For a spoken query in a model of units or of subwords.
SHORT_PAUSE = 0.25  # Seconds.
MAX_PHONES = 200


def spoken_query(decoder: IndexDecoder, decoded: DecodedPiece, options: SearchOptions) -> Query:
    """Return the query for a decoded recording of a word, without the silence around it."""
    lattice = decoded.lattice
    width = SPOKEN_WIDTH if options.width is None else options.width
    if not len(arcs := lattice.best_arcs):
        raise InputError(f"no speech was recognized in {decoded.whole.audio}")
    if options.edits:
        query = queries.of_slots(queries.slots_of_lattice(lattice, width), options.edits)
    else:
        query = queries.of_lattice(lattice, width)
    # A short pause at either end may be a sound that the model has no token for.
    start, end, whole = lattice.times[[lattice.sources[arcs[0]], lattice.targets[arcs[-1]], -1]]
    if start <= SHORT_PAUSE:
        start = 0.0
    if whole - end <= SHORT_PAUSE:
        end = whole
    rate = len(decoded.frames) / whole
    frames = decoded.frames[int(start * rate) : math.ceil(end * rate)]
    # Only models of units and of subwords have members.
    return query._replace(
        frames=frames, trust=TRUST if decoder.recognizer.members is None else FOREIGN_TRUST
    )


def written_query(decoder: IndexDecoder, text: str, options: SearchOptions) -> Query:
    """Return the query for IPA, or for names of the model's phones if those are not IPA."""
    recognizer = decoder.recognizer
    model_phones = recognizer.lang.phones[NOISE + 1 :]
    members = members_by_name(model_phones) if recognizer.members is None else recognizer.members
    if len(text) > 10 * MAX_PHONES:
        raise InputError(f"a query has from 1 to {MAX_PHONES} phones")
    if all(token in model_phones and token not in members.get(token, ()) for token in text.split()):
        phones = [PHONE_MARK + token for token in text.split()]
    elif 2 * sum(map(bool, members.values())) > len(model_phones):
        phones = ipa.phones_of(text)
    else:
        raise InputError(
            "this model's units are not IPA; search by audio, or by their names: "
            f"{name_some(model_phones)}"
        )
    return _phones_query(decoder, phones, members, options)


def text_query(decoder: IndexDecoder, text: str, options: SearchOptions) -> Query:
    """Return the query for words, by their likeliest pronunciations in the model's lexicon."""
    lang = decoder.recognizer.lang
    words = lang.lexicon.tokenize(text)
    if letters := [x for x in lang.unseen_letters(words) if not lang.stand_ins(x)]:
        raise InputError(
            f"this model cannot pronounce the letter {name_some(letters)}, which it never saw; "
            "spell the word otherwise, or search by audio or by phones"
        )
    if unknown := [word for word in words if not lang.entries(word)]:
        raise InputError(
            f"this model cannot pronounce {name_some(unknown)}; search by audio or by phones"
        )
    lang.warn_of_unknown(words)
    phones = [
        PHONE_MARK + stand_in
        for phone in lang.lexicon.phones_of(words)
        for stand_in in lang.stand_ins(phone)
    ]
    return _phones_query(decoder, phones, {}, options)


def _phones_query(
    decoder: IndexDecoder, phones: Sequence[str], members: Members, options: SearchOptions
) -> Query:
    recognizer = decoder.recognizer
    if not 0 < len(phones) <= MAX_PHONES:
        raise InputError(f"a query has from 1 to {MAX_PHONES} phones")
    symbols = recognizer.decoder("phones").grammar.symbols
    width = WRITTEN_WIDTH if options.width is None else options.width
    slots = queries.slots_of_phones(phones, symbols, members, width, options.sharpness)
    likeliest = [recognizer.lang.phones.index(symbols[x]) for x in slots.argmax(1)]
    frames = decoder.sample_frames(likeliest) if options.rescore else None
    return queries.of_slots(slots, options.edits)._replace(frames=frames, trust=TRUST)
