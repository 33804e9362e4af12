import struct

import numpy as np
import pytest
import soundfile
from builders import write_textgrid, write_tones
from hypothesis import given
from hypothesis import strategies as st

from sslspeech import InputError
from sslspeech.data.annotations.files import read_tiers
from sslspeech.data.annotations.phone_tiers import phone_segments
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora import named, timit
from sslspeech.data.corpus import CorpusOptions, Segment
from sslspeech.data.readers import read_corpus

SINE = 0.5 * np.sin(2 * np.pi * 440 * np.arange(8000) / 16000)
PHONES = """aa ae ah ao aw ax ax-h axr ay b bcl ch d dcl dh dx eh el em en eng epi er ey f g gcl h#
hh hv ih ix iy jh k kcl l m n ng nx ow oy p pau pcl q r s sh t tcl th uh uw ux v w y z zh"""


@pytest.mark.parametrize(
    ("container", "subtype"),
    [
        *(("WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "FLOAT", "ULAW")),
        ("NIST", "PCM_16"),
        ("FLAC", "PCM_16"),
    ],
)
def test_audio_is_read_by_content_on_one_scale(tmp_path, container, subtype):
    soundfile.write(tmp_path / "имя файла.WAV", SINE, 16000, subtype, format=container)
    np.testing.assert_allclose(read_audio(tmp_path / "имя файла.WAV", 16000), SINE, atol=0.02)


def test_channels_and_rates(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.stack([SINE, 0 * SINE], 1), 16000)
    np.testing.assert_allclose(read_audio(tmp_path / "a.wav", 16000), SINE / 2, atol=1e-4)
    np.testing.assert_allclose(
        read_audio(tmp_path / "a.wav", 8000, 0)[50:-50], SINE[100:-100:2], atol=1e-2
    )
    with pytest.raises(InputError, match="no channel 2"):
        read_audio(tmp_path / "a.wav", 16000, 2)


@pytest.mark.parametrize("claimed", [0, 1000, 10**8])
def test_a_wrong_wav_length_loses_no_audio(tmp_path, claimed):
    soundfile.write(tmp_path / "a.wav", SINE, 16000)
    content = bytearray((tmp_path / "a.wav").read_bytes())
    struct.pack_into("<I", content, content.index(b"data") + 4, claimed)
    (tmp_path / "a.wav").write_bytes(content)
    np.testing.assert_allclose(read_audio(tmp_path / "a.wav", 16000), SINE, atol=1e-4)


def test_metadata_after_the_audio_is_not_audio(tmp_path):
    soundfile.write(tmp_path / "a.wav", SINE, 16000)
    with (tmp_path / "a.wav").open("ab") as stream:
        stream.write(b"LIST" + struct.pack("<I", 20) + b"INFO" + bytes(16))
    assert len(read_audio(tmp_path / "a.wav", 16000)) == len(SINE)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"NIST_1A\n sample_coding -s26 pcm,embedded-shorten-v2.00", "sph2pipe"), (b"no", "as audio")],
)
def test_unreadable_audio(tmp_path, content, message):
    (tmp_path / "a.wav").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_audio(tmp_path / "a.wav", 16000)


def test_timit_phone_sets():
    sizes = [len({timit.fold_phone(p, n) for p in PHONES.split()} - {None}) for n in (61, 48, 39)]
    assert sizes == [61, 48, 39]
    assert [timit.fold_phone(p, 39) for p in ("ax-h", "zh", "dcl", "q")] == [
        "ah",
        "sh",
        "sil",
        None,
    ]
    assert len(timit.DEVELOPMENT_SPEAKERS) == 50


@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_timit_as_the_ldc_ships_it(tmp_path, case):
    for speaker in ("train/dr1/fcjf0", "test/dr1/faks0", "test/dr1/mdab0"):
        for sentence in ("sa1", "sx127"):
            stem = tmp_path / case(f"{speaker}/{sentence}")
            stem.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(stem.with_suffix(case(".wav")), SINE, 16000, format="NIST")
            soundfile.write(stem.with_suffix(case(".wav") + ".wav"), SINE, 16000)
            stem.with_suffix(case(".phn")).write_text("0 1600 h#\n1600 2400 q\n2400 8000 ix\n")
    utterances = read_corpus(tmp_path).utterances
    assert {(u.speaker, u.gender, u.subset) for u in utterances} == {
        *(("fcjf0", "f", "train"), ("faks0", "f", "development"), ("mdab0", "m", "test"))
    }
    assert len({u.id for u in utterances}) == len(utterances) == 3
    assert utterances[0].phones == (Segment(0, 0.1, "sil"), Segment(0.15, 0.5, "ih"))


def test_a_festvox_voice(tmp_path):
    write_tones(tmp_path / "voice" / "wav" / "ru_1.wav", 0)
    lab = tmp_path / "voice" / "lab" / "ru_1.lab"
    lab.parent.mkdir()
    lab.write_text("separator ;\n#\n0.25 125 pau\n0.5 125 aa\n")
    (utterance,) = read_corpus(tmp_path).utterances
    assert utterance.phones == (Segment(0, 0.25, "pau"), Segment(0.25, 0.5, "aa"))
    lab.write_text("#\n0.25 125 pau\n0.2 125 aa\n")
    with pytest.raises(InputError, match="line 3"):
        read_corpus(tmp_path)


@given(
    labels=st.lists(
        st.text('aʃ"!=<1[] ', min_size=1).map(lambda t: " ".join(t.split())).filter(bool),
        min_size=1,
    ),
    form=st.sampled_from(["long_textgrid", "short_textgrid"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_textgrids_that_praatio_writes(tmp_path_factory, labels, form, encoding):
    path = tmp_path_factory.getbasetemp() / "a.TextGrid"
    entries = [(i / 8, (i + 1) / 8, label) for i, label in enumerate(labels)]
    write_textgrid(path, {"empty": [], "phones": entries}, form)
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert read_tiers(path)[1].segments == tuple(Segment(*entry) for entry in entries)


def test_which_intervals_are_unlabeled_and_which_are_pauses(tmp_path):
    entries = [(0.1, 0.2, "a"), (0.3, 0.4, "?"), (2.0, 2.1, "i")]
    write_textgrid(tmp_path / "a.TextGrid", {"words": [(0.1, 2.5, "ai")], "Phones": entries})
    found = phone_segments(tmp_path, read_tiers(tmp_path / "a.TextGrid"), None, ["?"])
    assert [(s.start, s.label) for s in found] == [(0.1, "a"), (0.2, None), (0.3, None), (2.0, "i")]


def test_a_bad_utterance_is_skipped_and_listed(tmp_path):
    for name in ("good", "cut", "unclear"):
        entries = write_tones(tmp_path / "ann" / f"{name}.wav", 0)
        tiers = {"x": entries, "y": entries} if name == "unclear" else {"x": entries}
        write_textgrid(tmp_path / "ann" / f"{name}.TextGrid", tiers)
    cut = tmp_path / "ann" / "cut.TextGrid"
    cut.write_text(cut.read_text("utf-8")[:500], "utf-8")
    corpus = read_corpus(tmp_path)
    assert [(u.id, u.speaker) for u in corpus.utterances] == [("good", "ann")]
    assert "cut.TextGrid, line" in corpus.skipped["cut"]
    assert "set data.tier" in corpus.skipped["unclear"]
    with pytest.raises(InputError, match=r"no usable recordings.*no tier 'z'"):
        read_corpus(tmp_path, CorpusOptions(tier="z"))


def test_a_named_corpus_is_found_fetched_or_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("SSLSPEECH_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(named, "WAVEFORM_URL", (tmp_path / "w.Z").as_uri())
    with pytest.raises(InputError, match=r"Get it from .* put it at .*data.waveform"):
        named.locate("waveform_uci")

    # `compress` writes a header, then 9-bit codes; those below 256 are plain bytes.
    codes = sum(byte << 9 * index for index, byte in enumerate(b"1,2,0\n"))
    (tmp_path / "w.Z").write_bytes(b"\x1f\x9d\x90" + codes.to_bytes(7, "little"))
    assert named.locate("waveform_uci").read_text() == "1,2,0\n"

    for folder in ("timit-sample", "timit"):
        (tmp_path / "data" / folder).mkdir(parents=True)
        assert named.locate("timit").name == folder


@pytest.mark.parametrize("rate", [7919, 44100, 44101])
def test_any_rate_is_resampled_and_only_upsampling_is_warned_of(tmp_path, rate, caplog):
    soundfile.write(tmp_path / "a.wav", np.sin(2 * np.pi * 440 * np.arange(rate) / rate) / 2, rate)
    np.testing.assert_allclose(read_audio(tmp_path / "a.wav", 16000)[50:8000], SINE[50:], atol=1e-2)
    assert ("upsampling" in caplog.text) == (rate < 16000)
