"""Which of a model's phones stand for a phone of another language (Zhuang and others, 3.2)."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sslspeech.data import ipa
from sslspeech.errors import InputError
from sslspeech.recognition.model import Members


def members_by_name(phones: Sequence[str]) -> dict[str, list[str]]:
    """Return each phone's IPA member, for a model whose phones are themselves named in IPA."""
    members = {}
    for phone in phones:
        with suppress(InputError):
            members[phone] = ipa.phones_of(phone)[:1]
    return members


def similarities(phone: str, phones: Sequence[str], members: Members) -> np.ndarray:
    """Return an IPA phone's similarity to the nearest member of each of `phones`, or -inf."""
    nearest = (
        max((ipa.similarity(phone, member) for member in members.get(name, ())), default=-np.inf)
        for name in phones
    )
    return np.fromiter(nearest, float, len(phones))


def surrogate(phone: str, phones: Sequence[str], members: Members) -> int:
    """Return the index in `phones` of the one that stands for an IPA phone.

    That is the one with this very phone as a member, or else the one with the most similar member.
    """
    ranks = [
        members[name].index(phone) if phone in members.get(name, ()) else np.inf for name in phones
    ]
    return int(np.lexsort((-similarities(phone, phones, members), np.array(ranks)))[0])
