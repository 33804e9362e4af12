"""A recognizer that writes words which it has never seen, in every command."""

import json
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from running import run_experiment
from small_runs import listing

import sslspeech
from sslspeech.cli.main import main
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.recognition.selection.hypotheses import Hypothesis

UNSEEN = {"cena", "camino", "mapa", "nieve", "tres"}
QUICK = ("model.stages=[mono]", "trainer.max_epochs=6", "decoding.beam=11")
RULES = "ll ch\nqu = k\nh =\ná = a\ní = i\nó = o\nú = u\n"


@pytest.fixture(scope="module")
def spoken():
    """Utterances of only seen words, and others that each have an unseen one."""
    utterances = read_speech(synthetic_corpus("es")).utterances
    seen = [u for u in utterances if UNSEEN.isdisjoint(u.text.split())]
    return seen[:110], [u for u in utterances if u not in seen][:24]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, spoken):
    folder = tmp_path_factory.mktemp("open")
    listing(folder / "train.csv", spoken[0])
    listing(folder / "new.csv", spoken[1])
    (folder / "rules.txt").write_text(RULES, encoding="utf-8")
    settings = f"data.path={folder / 'train.csv'}", f"data.spelling={folder / 'rules.txt'}"
    run_experiment(folder / "run", "recognize", *settings, *QUICK, "decoding.vocabulary=open")
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return sslspeech.load(folder / "run")


def test_it_writes_unseen_words_that_a_closed_vocabulary_cannot(model, folder):
    opened = model.evaluate(folder / "new.csv")
    closed = replace(model, open_vocabulary=None).evaluate(folder / "new.csv")
    right = {said for x in opened.utterances for said, written in x.pairs if said == written}
    assert len(right & UNSEEN) >= 2
    assert opened.unseen_words > 15
    assert opened.cer < 0.7 * closed.cer
    # These are written with their own letters, though the rules give them other sounds or none.
    assert right & {"aquí", "azúcar", "frío", "estación"}
    assert right & {"hoy", "ahora"}
    assert {"ll", "ch", "k"} <= set(model.lang.phones)
    assert not {"í", "h", "q"} & set(model.lang.phones)


def test_evaluating_is_transcribing_and_then_scoring(folder, capsys):
    run, new, drafts = (str(folder / name) for name in ("run", "new.csv", "drafts.txt"))
    printed = []
    for form in ("text", "ctm"):
        main(["transcribe", run, new, "--format", form])
        (folder / "drafts.txt").write_text(capsys.readouterr().out, encoding="utf-8")
        main(["score", new, drafts, "--model", run, "--json"])
        printed.append(json.loads(capsys.readouterr().out))
    main(["evaluate", run, new, "--json", "--report", str(folder / "errors.html")])
    assert printed == [json.loads(capsys.readouterr().out)] * 2
    assert "<audio" in (folder / "errors.html").read_text("utf-8")


def test_words_have_the_aligners_times_and_telling_confidences(model, folder, spoken, tmp_path):
    transcripts = model.transcribe(folder / "new.csv", tmp_path / "grids")
    drafted = [replace(u, text=x.text) for u, x in zip(spoken[1], transcripts, strict=True)]
    aligned = model.align(listing(tmp_path / "drafted.csv", drafted), exact=True)
    words = [word for x in transcripts for word in x.words]
    timed = [word for x in aligned for word in x.words]
    assert np.median([abs(a.start - b.start) for a, b in zip(words, timed, strict=True)]) < 0.03
    is_right = [w.text in u.text.split() for u, x in zip(spoken[1], transcripts) for w in x.words]  # noqa: B905
    confidences, is_right = np.array([word.confidence for word in words]), np.array(is_right)
    assert confidences[is_right].mean() > confidences[~is_right].mean() + 0.15
    (grid,) = tmp_path.glob(f"grids/**/{spoken[1][0].audio.stem}.TextGrid")
    entries = textgrid.openTextgrid(grid, False).getTier("words").entries
    assert " ".join(entry.label for entry in entries) == transcripts[0].text


def test_a_long_recording_is_one_lattice_of_words(model, spoken, tmp_path):
    utterances = [u for u in spoken[0] if u.speaker == spoken[0][0].speaker] * 2
    samples = np.concatenate([soundfile.read(u.audio)[0] for u in utterances])
    assert len(samples) > 35 * 16000
    soundfile.write(tmp_path / "long.wav", samples, 16000)
    (tmp_path / "long.txt").write_text(" ".join(u.text for u in utterances), encoding="utf-8")
    assert model.evaluate(tmp_path / "long.wav").wer < 20
    (lattice,) = model.lattices(tmp_path / "long.wav").values()
    assert lattice.nbest(2)[0][0] == lattice.words()


def test_selection_knows_a_confusion_in_any_lattice(model, folder):
    lattice = max(model.lattices(folder / "new.csv").values(), key=lambda x: len(x.symbols))
    last = len(lattice.symbols) + 1
    reordered = replace(
        lattice,
        symbols=[*lattice.symbols[:2], *reversed(lattice.symbols[2:])],
        labels=np.where(lattice.labels > 1, last - lattice.labels, lattice.labels),
    )
    first, second = (Hypothesis.of("a", x, 0.5).pairs for x in (lattice, reordered))
    assert len(first)
    assert sorted(first) == sorted(second)
    assert len(model.select(folder / "new.csv")) == 24


def test_a_written_query_may_have_an_unseen_letter(model, folder, spoken, tmp_path, caplog):
    index = model.index(folder / "new.csv", tmp_path / "index")
    assert index.search(text="mapà", top=1)[0].id in {u.id for u in spoken[1] if "mapa" in u.text}
    assert "à as a" in caplog.text
    with pytest.raises(sslspeech.InputError, match="the letter ж"):
        index.search(text="maжa")


def test_self_training_keeps_the_vocabulary_open(folder, tmp_path):
    settings = (
        *(f"start={folder / 'run'}", f"data.path={folder / 'train.csv'}", "data.minutes=1"),
        *(f"data.unlabeled={folder / 'new.csv'}", "data.development=0", "decoding.beam=10"),
        *("objective=hybrid", "objective.alpha=0.1", "objective.tau=25", "trainer.max_epochs=2"),
        *("selection.rounds=1", "model.network=false", "model.stages=[mono]"),
    )
    assert run_experiment(tmp_path, "self_train", *settings)["vocabulary"] == "open"
    assert sslspeech.load(tmp_path).evaluate(folder / "new.csv").cer < 15


@pytest.mark.parametrize("vocabulary", ["open", "closed"])
def test_auto_chooses_on_development_speech(spoken, tmp_path, vocabulary):
    # Words that occur once make an open vocabulary worth trying, so the held-out speech decides.
    rare = [
        replace(u, text=f"{u.text} {'aeiou'[n % 5]}{'mnpst'[n // 5]}")
        for n, u in enumerate(spoken[0][:20])
    ]
    held_out = spoken[1][:8] if vocabulary == "open" else spoken[0][100:]
    rows = [(u, "train") for u in rare + spoken[0][20:100]] + [(u, "dev") for u in held_out]
    table = "".join(f"{u.audio},{u.text},{u.speaker},{subset}\n" for u, subset in rows)
    (tmp_path / "c.csv").write_text(f"audio,text,speaker,split\n{table}", encoding="utf-8")
    (tmp_path / "story.txt").write_text("".join(f"{u.text}.\n" for u in held_out), encoding="utf-8")
    settings = f"data.path={tmp_path}/c.csv", f"data.text={tmp_path}/story.txt"
    metrics = run_experiment(tmp_path / "run", "recognize", *settings, *QUICK)
    assert metrics["vocabulary"] == vocabulary
    assert (metrics["unseen_words"] > 0) == (vocabulary == "open")
    assert metrics["cer"] == metrics["stages"][0]["development_cer"]
    assert "diagnosis" not in metrics


def test_a_lexicon_of_other_phones_is_refused_before_training(tmp_path):
    with pytest.raises(sslspeech.InputError, match="phones are not its words' letters"):
        run_experiment(tmp_path, "recognize", "decoding.vocabulary=open")


def test_a_useless_model_says_why(spoken, tmp_path, caplog):
    utterances = spoken[0][:40]
    texts = np.roll([u.text[::-1] for u in utterances], 1)
    shifted = [replace(u, text=text) for u, text in zip(utterances, texts, strict=True)]
    settings = f"data.path={listing(tmp_path / 'c.csv', shifted)}", "data.development=0.3"
    metrics = run_experiment(tmp_path / "run", "recognize", *settings, *QUICK)
    assert "transcripts may not belong to the audio" in metrics["diagnosis"]
    assert "features=whisper" in (tmp_path / "run" / "report.html").read_text("utf-8")
