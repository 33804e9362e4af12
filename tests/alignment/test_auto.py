"""Aligning with no trained model. The network is the small one that `conftest.py` asks for."""

import shutil

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from running import command

import sslspeech
from sslspeech import InputError
from sslspeech.alignment.auto import network, symbols, synthesis
from sslspeech.cli.main import main
from sslspeech.data import espeak
from sslspeech.data.corpora.synthetic import WORDS
from sslspeech.data.corpus import Segment
from sslspeech.data.formats.textgrid_output import format_textgrid
from sslspeech.evaluation.error_rates import boundary_errors, share_within


def tier(path, name):
    return textgrid.openTextgrid(str(path), False).getTier(name).entries


@pytest.fixture(scope="module")
def czech(corpus_folder, tmp_path_factory):
    """A word list with only its IPA as text, and each word's phones as people timed them."""
    folder = tmp_path_factory.mktemp("czech")
    truth = {}
    for audio in sorted(corpus_folder("voxangeles/data/audited_aligned/ces").glob("*.opus")):
        truth[audio.stem] = tier(audio.with_suffix(".TextGrid"), "phones")
        shutil.copyfile(audio, folder / audio.name)
        text = "".join(phone.label for phone in truth[audio.stem])
        (folder / f"{audio.stem}.txt").write_text(text, "utf-8")
    return folder, truth


def test_a_word_list_is_timed_under_its_own_labels(czech, tmp_path):
    folder, truth = czech
    main(["align", "auto", str(folder), str(tmp_path)])
    errors = []
    for name, phones in truth.items():
        aligned = tier(tmp_path / f"{name}.TextGrid", "phones")
        assert [x.label for x in aligned] == [x.label for x in phones]
        errors.extend(boundary_errors(phones, aligned))
    assert share_within(np.array(errors)) > 65


def test_the_times_in_a_corpus_are_no_help(czech, tmp_path):
    folder, truth = czech
    names = list(truth)[:6]
    for name in names:
        shutil.copy(folder / f"{name}.opus", tmp_path)
        phones = [Segment(0.8 * x.start, 0.8 * x.end, x.label) for x in truth[name]]
        word = Segment(phones[0].start, phones[-1].end, "".join(x.label for x in phones))
        duration = soundfile.info(folder / f"{name}.opus").duration
        tiers = format_textgrid({"words": [word], "phones": phones}, duration)
        (tmp_path / f"{name}.TextGrid").write_text(tiers, "utf-8")
    from_text = sslspeech.align([folder / f"{name}.opus" for name in names])
    assert [x.phones for x in sslspeech.align(tmp_path)] == [x.phones for x in from_text]


def test_a_long_recording_in_another_script_is_matched(tmp_path):
    random = np.random.default_rng(0)
    lines = [" ".join(random.choice(" ".join(WORDS["ru"]).split(), 5)) for _ in range(12)]
    clips, rates = zip(*(espeak.speak(line, "ru+f2", 160, 50) for line in lines), strict=True)
    samples = 0.7 * np.concatenate(clips)
    soundfile.write(tmp_path / "talk.wav", random.normal(samples, 0.004), rates[0])
    edges = np.cumsum([0, *map(len, clips)]) / rates[0]
    kept = [number for number in range(len(lines)) if number != 7]
    (tmp_path / "talk.txt").write_text("\n".join(lines[n] for n in kept), "utf-8")
    (aligned,) = sslspeech.align(tmp_path)
    # The tests' small network may give a pause to a word, which moves all but its last moment.
    moments = [word.end - 0.05 for word in aligned.words]
    spoken_in = [n for n in kept for _ in lines[n].split()]
    assert np.mean(np.searchsorted(edges, moments) - 1 == spoken_in) > 0.95
    (omitted,) = aligned.mismatches
    assert omitted.kind == "not transcribed"
    assert edges[7] < (omitted.start + omitted.end) / 2 < edges[8]


@pytest.mark.slowest
def test_a_pause_before_a_stop_is_not_its_closure(tmp_path):
    """In another process, which trains the whole network."""
    (first, rate), (second, _) = (espeak.speak(x, "es", 150, 50) for x in ("bueno", "tenemos"))
    samples = 0.7 * np.concatenate([first, np.zeros(2 * rate), second])
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(samples, 0.002), rate)
    (tmp_path / "a.txt").write_text("bueno tenemos")
    program = "import sslspeech; print(sslspeech.align('.')[0].words[1].start)"
    start = float(command("-c", program, cwd=tmp_path).stdout)
    assert start == pytest.approx(len(first) / rate + 2, abs=0.1)


def test_a_lexicon_gives_the_phones_as_it_writes_them(tmp_path):
    samples, rate = espeak.speak("big dog", "en", 150, 50)
    soundfile.write(tmp_path / "a.wav", np.pad(samples, rate // 4), rate)
    (tmp_path / "a.txt").write_text("Big dog!")
    lexicon = tmp_path / "words.dict"
    lexicon.write_text("big\tb ɪ ɡ\ndog\td ɒ ɡ\n", "utf-8")
    (aligned,) = sslspeech.align(tmp_path / "a.wav", lexicon=lexicon)
    assert " ".join(phone.text for phone in aligned.phones) == "b ɪ ɡ d ɒ ɡ"


def test_espeak_is_needed_only_until_the_network_is_cached(tmp_path, monkeypatch):
    def missing():
        raise InputError("this needs espeak-ng")

    trained = network.phone_network()
    monkeypatch.setattr(espeak, "restart", missing)
    levels = np.random.default_rng(0).normal(-8, 2, (30, 40)).astype(np.float32)
    assert (network.phone_network().likelihoods(levels) == trained.likelihoods(levels)).all()
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path))
    with pytest.raises(InputError, match="espeak-ng"):
        network.phone_network()


@pytest.mark.parametrize(
    ("written", "sounds"),
    [
        ("AA1 SH Y NG EY0", "ɑ ʃ j ŋ e+ɪ"),
        ("a y r q t͡ʃʼ uː á", "a y r q tʃʼ u a"),
        ("б ж ο か", "b z+h o k+a"),
        ("a1 ʻ", "a "),
    ],
)
def test_symbols_are_read_as_ipa(written, sounds):
    assert " ".join(map("+".join, symbols.sounds_of(written.split()))) == sounds


def test_a_stop_includes_its_closure():
    samples = np.zeros(1000)
    samples[100:301] = samples[400:420] = samples[430:601] = 0.5
    onsets = [("ˈa", 100), ("t", 400), ("ai", 430), ("", 700)]
    a, t, *diphthong = synthesis.timed_phones(espeak.Speech(samples, 1000, onsets))
    assert (a.end, t.start) == (0.3, 0.3)
    assert [(x.label, round(x.end, 3)) for x in diphthong] == [("a", 0.515), ("i", 0.6)]
