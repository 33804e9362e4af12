"""Aligning and training as users do, on the built-in synthetic corpus."""

import csv
import re
from dataclasses import replace

import numpy as np
import parselmouth
import pympi
import pysubs2
import pytest
import soundfile
from elan_files import write_elan
from praatio import textgrid
from running import run_experiment
from small_runs import listing

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.corpus import Segment
from sslspeech.data.formats.textgrid_output import format_textgrid
from sslspeech.data.readers import read_speech

QUICK = ("recognize", "model.stages=[mono]", "trainer.max_epochs=6", "data.development=0")
RATE = 16000


@pytest.fixture(scope="module")
def spoken():
    return [u for u in read_speech(synthetic_corpus("en")).utterances if u.speaker in ("m1", "m2")]


def train(folder, corpus, *settings):
    lexicon = synthetic_corpus("en").with_name("lexicon.txt")
    return run_experiment(
        folder, *QUICK, f"data.path={corpus}", f"data.lexicon={lexicon}", *settings
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory, spoken):
    folder = tmp_path_factory.mktemp("aligner")
    train(folder / "run", listing(folder / "corpus.csv", spoken))
    return folder / "run"


@pytest.fixture(scope="module")
def model(run):
    return sslspeech.load(run)


def join(path, utterances):
    """Write them as one recording, and return the edges between them."""
    clips = [soundfile.read(u.audio)[0] for u in utterances]
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, np.concatenate(clips), RATE)
    return (np.cumsum([0, *map(len, clips)]) / RATE).tolist()


def tiers_of(path):
    grid = textgrid.openTextgrid(str(path), False, "error")
    # Praat itself opens it too.
    assert parselmouth.praat.call(parselmouth.read(str(path)), "Get number of tiers") == len(grid)
    return {name: grid.getTier(name).entries for name in grid.tierNames}


def labels(entries):
    return [entry.label for entry in entries]


def test_an_imperfect_transcript(model, spoken, tmp_path, caplog):
    edges = join(tmp_path / "in" / "talk.wav", spoken[:12])
    kept, unspoken = [1, 2, 3, 6, 7, 8, 9, 10, 11], f"{spoken[20].text} {spoken[21].text}"
    lines = [spoken[i].text for i in kept]
    (tmp_path / "in" / "talk.txt").write_text("\n".join([*lines[:6], unspoken, *lines[6:]]))
    page = tmp_path / "report.html"
    (aligned,) = model.align(tmp_path / "in", tmp_path / "out", report=page, pause_label="sil")

    tiers = tiers_of(tmp_path / "out" / "talk.TextGrid")
    assert labels(tiers["utterances"]) == lines
    for i in kept:
        inside = [
            x.text for x in aligned.words if edges[i] - 0.1 < x.start < x.end < edges[i + 1] + 0.1
        ]
        assert inside == spoken[i].text.split()
    assert labels(tiers["mismatches"]) == [*["not transcribed"] * 2, f"not spoken: {unspoken}"]
    times = np.array([x[:2] for x in tiers["mismatches"]])
    assert times == pytest.approx(np.take(edges, [[0, 1], [4, 6], [9, 9]]), abs=0.6)
    assert re.search(rf"talk: .*{times[1, 0]:.1f}-{times[1, 1]:.1f} s", caplog.text)
    with (tmp_path / "out" / "mismatches.csv").open() as table:
        assert [row["text"] for row in csv.DictReader(table)] == ["", "", unspoken]
    # Words, pauses and untranscribed speech tile the recording.
    covered = sum(x.end - x.start for x in (*tiers["words"], *tiers["mismatches"][:2]))
    assert covered == pytest.approx(edges[-1], abs=0.02)

    shown = [float(x) for x in re.findall(r"; confidence ([\d.]+)<", page.read_text("utf-8"))]
    assert shown == sorted(round(x.confidence, 2) for x in aligned.sentences)
    assert page.read_text("utf-8").count("<audio") == len(lines) + 3

    (forced,) = model.align(tmp_path / "in", tmp_path / "out", exact=True)
    assert len(forced.words) == len(aligned.words) + len(unspoken.split())
    assert not (tmp_path / "out" / "mismatches.csv").exists()


def test_another_recordings_transcript_is_refused(model, spoken, tmp_path):
    join(tmp_path / "talk.wav", spoken[:8])
    (tmp_path / "talk.txt").write_text("thunder" * 12)
    with pytest.raises(InputError, match="no part of its transcript matches"):
        model.align(tmp_path)


def test_silent_audio_is_skipped(model, spoken, tmp_path, caplog):
    sound = soundfile.read(spoken[0].audio)[0]
    clips = {"flat": 0 * sound + 0.01, "opposed": [sound, -sound], "right": [0 * sound, sound]}
    for name, clip in clips.items():
        soundfile.write(tmp_path / f"{name}.wav", np.transpose(clip), RATE)
        (tmp_path / f"{name}.txt").write_text(spoken[0].text)
    assert [x.id for x in model.align(tmp_path)] == ["opposed", "right"]
    assert "flat.wav is silent\n" in caplog.text
    assert [x.id for x in model.align(tmp_path, channel=0)] == ["opposed"]
    assert "right.wav is silent in channel 0" in caplog.text


def test_unknown_words_are_guessed_listed_and_corrected(model, spoken, tmp_path):
    first, *rest = spoken[0].text.split()
    table = listing(tmp_path / "t.csv", [replace(spoken[0], text=" ".join([f"{first}t", *rest]))])
    (guessed,) = model.align(table, tmp_path / "out")
    word, *phones = (
        (entries := tmp_path / "out" / "guessed_pronunciations.txt").read_text("utf-8").split()
    )
    assert (word, [x.text for x in guessed.phones[: len(phones)]]) == (f"{first}t", phones)

    right = model.lang.lexicon.phones_of([first])
    entries.write_text(f"{word} {' '.join(right)}\n", "utf-8")
    (corrected,) = model.align(table, tmp_path / "out", lexicon=entries)
    assert corrected.phones == model.align(listing(tmp_path / "u.csv", spoken[:1]))[0].phones
    assert not model.lang.entries(word)
    entries.write_text(f"{word} Q9 Q8\n")
    with pytest.raises(InputError, match="no phone Q8, Q9"):
        model.align(table, lexicon=entries)


def test_the_users_spelling_and_tiers_are_kept(model, spoken, tmp_path):
    edges = join(tmp_path / "in" / "talk.wav", spoken[:2])
    texts = [f'"{spoken[0].text.title()}," <b>', f"{spoken[1].text.upper()}!"]
    given = {
        "text": [Segment(*edges[i : i + 2], texts[i]) for i in range(2)],
        "phone confidence": [Segment(0.5, 1.0, "0.5")],
        "tones": [Segment(0.7, 0.7, "H*")],
    }
    (tmp_path / "in" / "talk.TextGrid").write_text(format_textgrid(given, edges[-1], ["tones"]))
    model.align(tmp_path / "in", tmp_path / "out", report=tmp_path / "page.html")
    tiers = tiers_of(tmp_path / "out" / "talk.TextGrid")
    assert labels(tiers["words"]) == re.sub('[",!]', "", " ".join(texts)).split()
    assert labels(tiers["utterances"]) == labels(tiers["text"]) == texts
    assert [tuple(x) for x in tiers["tones"]] == [(0.7, "H*")]
    assert [tuple(x) for x in tiers["phone confidence (original)"]] == [(0.5, 1.0, "0.5")]
    assert "<b>" not in (tmp_path / "page.html").read_text("utf-8")

    model.align(tmp_path / "in", tmp_path / "out", format="elan")
    document = pympi.Eaf(str(tmp_path / "out" / "talk.eaf"))
    assert list(document.get_tier_names()) == list(tiers)
    expected = [(round(1000 * x.start), round(1000 * x.end), x.label) for x in tiers["words"]]
    assert document.get_annotation_data_for_tier("words") == expected
    assert document.media_descriptors[0]["RELATIVE_MEDIA_URL"] == "../in/talk.wav"


def test_an_elan_file_keeps_its_structure(run, spoken, tmp_path):
    edges = [round(1000 * x) for x in join(tmp_path / "in" / "talk.wav", spoken[:2])]
    source = pympi.Eaf()
    source.add_linguistic_type("free", "Symbolic_Association", False)
    for i, name in enumerate(("Ana", "Bo")):
        source.add_tier(f"{name} - utterances", part=name)
        source.add_annotation(f"{name} - utterances", *edges[i : i + 2], spoken[i].text)
    source.add_tier("translation", "free", "Ana - utterances")
    source.add_ref_annotation("translation", "Ana - utterances", 100, "autre chose")
    source.to_file(str(tmp_path / "in" / "talk.eaf"))

    main(["align", str(run), str(tmp_path / "in"), str(tmp_path / "out"), "--format", "elan"])
    found = pympi.Eaf(str(tmp_path / "out" / "talk.eaf"))
    assert [x[2] for x in found.get_annotation_data_for_tier("Bo - words")] == spoken[
        1
    ].text.split()
    assert (
        found.get_parameters_for_tier("translation")["PARENT_REF"] == "Ana - utterances (original)"
    )
    assert found.get_annotation_data_for_tier("translation")[0][:3] == (0, edges[1], "autre chose")
    with pytest.raises(InputError, match="part of the corpus"):
        sslspeech.load(run).align(tmp_path / "in", tmp_path / "in", format="elan")


def test_transcripts_as_tiers_and_subtitles(model, spoken, tmp_path):
    join(audio := tmp_path / "in" / "talk.wav", spoken[:4])
    for form in ("textgrid", "elan", "srt", "vtt"):
        (found,) = model.transcribe(audio, tmp_path, format=form)
    tiers = tiers_of(tmp_path / "talk.TextGrid")
    assert " ".join(labels(tiers["words"])) == " ".join(labels(tiers["utterances"])) == found.text
    expected = [(round(1000 * x.start), round(1000 * x.end), x.label) for x in tiers["utterances"]]
    assert len(expected) > 1
    assert (
        pympi.Eaf(str(tmp_path / "talk.eaf")).get_annotation_data_for_tier("utterances") == expected
    )
    for suffix in ("srt", "vtt"):
        cues = pysubs2.load(str(tmp_path / f"talk.{suffix}"))
        lines = [" ".join(cue.plaintext.split()) for cue in cues]
        assert " ".join(lines) == found.text
        assert max(map(len, lines)) <= 84 < len(expected[0][2])


def test_corrected_boundaries_are_learned(model, spoken, tmp_path):
    """The corrections here follow another convention: every word starts 40 ms earlier."""
    found = model.align(listing(tmp_path / "all.csv", spoken))
    for utterance, aligned in list(zip(spoken, found, strict=True))[4:]:
        duration = join(tmp_path / "in" / f"{utterance.id}.wav", [utterance])[-1]
        words = [Segment(x.start - 0.04, x.end - 0.04, x.text) for x in aligned.words]
        tiers = {"utterances": [Segment(0, duration, utterance.text)], "words": words}
        (tmp_path / "in" / f"{utterance.id}.TextGrid").write_text(format_textgrid(tiers, duration))
    train(tmp_path / "run", tmp_path / "in", "data.boundaries=true")
    again = sslspeech.load(tmp_path / "run").align(listing(tmp_path / "new.csv", spoken[:4]))
    after, before = (
        np.array([w.start for x in own for w in x.words]) for own in (again, found[:4])
    )
    assert np.median(after - before) == pytest.approx(-0.04, abs=0.015)
    with pytest.raises(InputError, match="needs a tier"):
        train(tmp_path / "none", tmp_path / "new.csv", "data.boundaries=true")


@pytest.mark.slow
def test_training_on_one_long_recording_with_an_imperfect_transcript(model, spoken, tmp_path):
    edges = join(tmp_path / "in" / "talk.wav", spoken)
    lines = [u.text for u in spoken]
    written = [*lines[:7], *lines[9:20], lines[40], *lines[20:]]
    (tmp_path / "in" / "talk.txt").write_text("\n".join(written))
    assert not train(tmp_path / "run", tmp_path / "in")["skipped"]
    (aligned,) = sslspeech.load(tmp_path / "run").align(tmp_path / "in")
    places = np.searchsorted(edges, [(x.start + x.end) / 2 for x in aligned.sentences]) - 1
    assert [x.text for x in aligned.sentences] == [lines[i] for i in places]
    assert places.tolist() == [*range(7), *range(9, len(lines))]


def test_a_rerun_keeps_corrections_and_writes_the_rest(run, spoken, tmp_path, caplog):
    table, out = listing(tmp_path / "few.csv", spoken[:2]), tmp_path / "out"
    page = ["--report", str(out / "page.html")]
    main(["align", str(run), str(table), str(out), *page])
    corrected, other = (out / f"{u.id}.TextGrid" for u in spoken[:2])
    for path in (corrected, out / "page.html"):
        path.write_text("corrected")
    other.unlink()
    main(["align", str(run), str(table), str(out), *page])
    main(["transcribe", str(run), str(table), "--out-dir", str(out)])
    main(["tokenize", str(run), str(table), "--textgrids", str(out)])
    assert corrected.read_text() == (out / "page.html").read_text() == "corrected"
    assert set(out.glob("*.TextGrid")) == {corrected, other, out / f"{spoken[0].id} (2).TextGrid"}
    main(["align", str(run), str(table), str(out), "--overwrite"])
    assert "IntervalTier" in corrected.read_text()


def test_elan_output_keeps_the_offset_and_links_as_elan_reads(model, spoken, tmp_path):
    audio = tmp_path / "100% año" / "talk.wav"
    edges = join(audio, spoken[:2])
    said = [(0, edges[2] - edges[1], spoken[1].text)]
    write_elan(audio.with_suffix(".eaf"), {"text": said}, [("talk.mp4", round(1000 * edges[1]))])
    (aligned,) = model.align(audio.parent, tmp_path / "out", format="elan")
    document = pympi.Eaf(str(tmp_path / "out" / "talk.eaf"))
    (link,) = document.media_descriptors
    assert (link["MEDIA_URL"], link["MIME_TYPE"]) == (f"file://{audio}", "audio/x-wav")
    first = min(document.get_annotation_data_for_tier("words"))[0] + int(link["TIME_ORIGIN"])
    assert first / 1000 == pytest.approx(aligned.words[0].start, abs=0.002)
    assert aligned.words[0].start > edges[1]


def test_a_tier_that_is_not_what_is_said_is_named_by_its_sound(model, spoken, tmp_path, caplog):
    edges = join(tmp_path / "talk.wav", spoken[:6])
    texts = [u.text for u in (*spoken[:3], *spoken[10:13])]
    segments = list(zip(edges, edges[1:], texts, strict=False))
    write_elan(tmp_path / "talk.eaf", {"Ana": segments[:3], "Ben": segments[3:]})
    model.align(tmp_path)
    assert "does not fit the audio in the tier 'Ben' of talk.eaf." in caplog.text
