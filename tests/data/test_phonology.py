"""The table of distinctive features agrees with PanPhon's."""

import unicodedata

import pytest

from sslspeech.data import ipa
from sslspeech.data.phonology import FEATURES, feature_values

# PanPhon leaves this vowel lax against its own rule, and normalization reorders the l's marks.
EXCEPTIONS = ("ɜ\u0318", "l\u0334\u032a")


def test_every_segment_of_panphon_has_its_features():
    compared = 0
    for spelling, segment in pytest.importorskip("panphon").FeatureTable().seg_dict.items():
        is_respelled = ipa.IGNORED.search(spelling) or "ⁿ" in spelling
        if is_respelled or spelling.startswith(EXCEPTIONS):
            continue
        ((before, letter, marks, _),) = ipa.PHONE.findall(spelling)
        assert feature_values(letter, before + marks) == segment.numeric()[: len(FEATURES)], (
            spelling
        )
        if len(before + marks) < 2:
            (phone,) = ipa.phones_of(spelling)
            written = spelling.replace(ipa.TIE, "").replace("ɡ", "g")
            assert unicodedata.normalize("NFD", phone) == written
        compared += 1
    assert compared > 6000
