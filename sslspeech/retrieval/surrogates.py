"""Which of a model's phones stand for a phone of another language (Zhuang and others, 3.2)."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sslspeech.data import ipa
from sslspeech.errors import InputError
from sslspeech.recognition.model import Members


def members_by_name(phones: Sequence[str]) -> dict[str, list[str]]:
    """For a model whose phones are themselves named in IPA."""
    members = {}
    for phone in phones:
        with suppress(InputError):
            members[phone] = ipa.phones_of(phone)[:1]
    return members


def similarities(phone: str, phones: Sequence[str], members: Members) -> np.ndarray:
    """Of an IPA phone to each of `phones`: to its nearest member, or -inf if it has none."""
    found = (
        max((ipa.similarity(phone, x) for x in members.get(name, ())), default=-np.inf)
        for name in phones
    )
    return np.fromiter(found, float, len(phones))


def surrogate(phone: str, phones: Sequence[str], members: Members) -> int:
    """The index of the one with that very phone as a member, or else with the most similar."""
    ranks = [
        members[name].index(phone) if phone in members.get(name, ()) else np.inf for name in phones
    ]
    return int(np.lexsort((-similarities(phone, phones, members), np.array(ranks)))[0])
