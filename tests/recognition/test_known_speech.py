"""No figure is measured on what a model learned, and a model gives none of its sentences away."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from running import run_experiment
from small_runs import listing
from tiny_encoders import save_tiny_encoder

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.corpus import Utterance
from sslspeech.data.fingerprints import pooled_fingerprints, share_among
from sslspeech.data.readers import read_speech
from sslspeech.fsa.lm.arpa import format_arpa

QUICK = {"model.stages": ["mono"], "trainer.max_epochs": 3, "decoding.vocabulary": "closed"}
QUICK |= {"decoding.lm_weight": 12, "decoding.word_bonus": 0, "decoding.beam": 8}


@pytest.fixture(scope="module")
def spoken():
    return [u for u in read_speech(synthetic_corpus("en")).utterances if u.speaker == "f1"]


def folder_of(folder, utterances, prefix=""):
    folder.mkdir(parents=True)
    for u in utterances:
        shutil.copy(u.audio, folder / f"{prefix}{u.id}.wav")
        (folder / f"{prefix}{u.id}.txt").write_text(u.text, "utf-8")
    return folder


def train(folder, settings):
    return sslspeech.train("recognize", QUICK | {"output_dir": folder} | settings)


@pytest.fixture(scope="module")
def first(tmp_path_factory, spoken):
    """A run on 16 utterances, each of which has a word of its own."""
    folder = tmp_path_factory.mktemp("known")
    marked = [
        replace(u, text=f"{u.text} e{'aeio'[n % 4]}{'nrst'[n // 4]}")
        for n, u in enumerate(spoken[:16])
    ]
    corpus = folder_of(folder / "corpus", marked)
    return train(folder / "run", {"data.path": corpus, "data.development": 0.3}), marked


def test_fingerprints_survive_a_new_name_a_lossless_format_and_any_cut(spoken, tmp_path):
    known = pooled_fingerprints(spoken[:1])
    old, new = (soundfile.read(u.audio, dtype="int16")[0] for u in spoken[:2])
    soundfile.write(path := tmp_path / "joined.flac", np.r_[new[:12345], old[777:], 0 * old], 16000)

    def share(start, end):
        return share_among(Utterance("x", path, "x", start=start, end=end), known)

    assert (share(0, 0.77), share(0.9, 1.5), share(0.78, None)) == (0, 1, 1)
    assert 0.2 < share(0, 1.5) < 0.8


def test_evaluate_leaves_out_what_the_model_learned(first, spoken, tmp_path, capsys):
    run, marked = first
    renamed = folder_of(tmp_path / "renamed", marked, "other-")
    main(["evaluate", str(run.folder), str(renamed)])
    assert "Training error" in capsys.readouterr().out
    assert list(run.model.evaluate(renamed).as_json()) == ["training_error"]
    with pytest.raises(InputError, match="trained on all"):
        run.model.tuned(renamed)
    scores = run.model.evaluate([renamed, folder_of(tmp_path / "new", spoken[16:19])])
    assert [x.utterance.id for x in scores.utterances] == [u.id for u in spoken[16:19]]
    assert len(scores.skipped) == 16
    assert not scores.is_training_error


def test_a_start_is_scored_on_neither_its_speech_nor_its_text(first, tmp_path):
    run, marked = first
    save_tiny_encoder(tmp_path / "encoder")
    renamed = folder_of(tmp_path / "renamed", marked, "other-")
    metrics = run_experiment(
        tmp_path / "again",
        *("fine_tune", "objective=mmi", f"start={run.folder}", f"data.path={renamed}"),
        *(f"features.model={tmp_path / 'encoder'}", "features.layer=1", "data.development=0.3"),
        *("fine_tune.steps=1", "fine_tune.speeds=1", "fine_tune.gaussian_weight=1"),
        *("trainer.max_epochs=1", "decoding.lm_weight=12", "decoding.word_bonus=0"),
    )
    references = (tmp_path / "again" / "development.ref.trn").read_text().replace("other-", "")
    assert references == (run.folder / "development.ref.trn").read_text()
    assert metrics["unseen_words"] == run.metrics["unseen_words"] > 0
    assert metrics["stages"][0]["development_error"] == run.metrics["wer"]
    assert sslspeech.load(tmp_path / "again").known_words == run.model.known_words


def test_subsets_keep_their_roles_by_every_route(spoken, tmp_path):
    parts = {"train": spoken[:8], "dev": spoken[8:10], "test": spoken[10:13]}
    paths = [folder_of(tmp_path / "corpus" / name, part) for name, part in parts.items()]
    subsets = [
        {u.id: u.subset for u in read_speech(x).utterances} for x in (paths, paths[0].parent)
    ]
    assert subsets[0] == subsets[1]
    named = dict(zip(("data.path", "data.dev_path", "data.test_path"), paths, strict=True))
    run = train(tmp_path / "run", named)
    assert (run.folder / "test.ref.trn").read_text().count("\n") == 3
    assert run.model.known_words == {word for u in parts["train"] for word in u.text.split()}
    scores = run.model.evaluate(tmp_path / "corpus")
    assert scores.wer == run.metrics["wer"]
    assert run.model.evaluate(paths[1]).wer == run.metrics["development_error"]
    batched = {name for batch in run.model.batches(tmp_path / "corpus") for name in batch.ids}
    assert batched == {u.id for u in parts["train"]}


def test_a_training_recording_that_holds_a_test_clip_is_left_out(spoken, tmp_path):
    training, test = folder_of(tmp_path / "a", spoken[:4]), folder_of(tmp_path / "b", spoken[4:5])
    joined = np.concatenate([soundfile.read(u.audio, dtype="int16")[0] for u in spoken[4:9]])
    soundfile.write(training / "long.flac", joined, 16000)
    (training / "long.txt").write_text(" ".join(u.text for u in spoken[4:9]))
    settings = {"data.path": training, "data.test_path": test, "data.development": 0}
    model = train(tmp_path / "run", settings).model
    assert model.known_words == {word for u in spoken[:4] for word in u.text.split()}


def sentences_of(lm):
    """All that can be read from a model's start to its end, by following its longest n-grams."""
    rows = (line.split("\t") for line in format_arpa(lm).split("\n") if "\t" in line)
    ngrams = {tuple(row[1].replace("  ", " ").split()) for row in rows}
    paths, found = [("<s>",)], set()
    while paths:
        path = paths.pop()
        if path[-1] == "</s>":
            found.add("".join(path[1:-1]))
        elif len(path) < 9:
            paths += [(*path, x[-1]) for x in ngrams if len(x) > 1 and x[:-1] == path[-2:]]
    return found


def test_a_model_gives_back_its_text_but_none_of_its_transcripts(spoken, tmp_path):
    (tmp_path / "text.txt").write_text("they want milk now.\nwe see a map.")
    read_thrice = [replace(u, text="we never want snow") for u in spoken[:3]]
    table = listing(tmp_path / "corpus.csv", [*read_thrice, *spoken[3:12]])
    settings = {"data.path": table, "data.text": tmp_path / "text.txt", "data.development": 0}
    model = train(tmp_path / "run", settings).model
    found = sentences_of(model.lms["words"])
    assert "theywantmilknow" in found
    assert found.isdisjoint(u.text.replace(" ", "") for u in read_speech(table).utterances)


def test_a_model_lists_no_sentence_of_a_script_without_spaces(spoken, tmp_path):
    texts = ["我们明天去河边钓鱼", "请把这个发给老师", "他们今天不去", "老师 明天 去"]
    said = [replace(u, text=text) for u, text in zip(spoken, texts, strict=False)]
    settings = {"data.path": listing(tmp_path / "corpus.csv", said), "data.development": 0}
    run = train(tmp_path / "run", settings | {"decoding.vocabulary": "open"})
    stored = (run.folder / "model" / "model.json").read_text("utf-8")
    assert not any(text in stored for text in texts)
    assert run.model.known_words == {"老师", "明天", "去"}
    spellings = sentences_of(run.model.open_vocabulary.spellings)
    assert "老师" in spellings
    assert spellings.isdisjoint(texts)
    assert run.model.transcribe(spoken[0].audio)[0].text
