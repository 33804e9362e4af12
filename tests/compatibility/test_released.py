"""What was written against a release still runs, and what was stored with it still opens.

Each release is unpacked from the project's history. It stores each kind of model and of index, and
the checkpoints of each run. One program then uses them under that release, and under today's code.
"""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest.mock import patch

import pytest
import released_program
import safetensors.torch
import soundfile
import torch
from released_program import FIRST, SECOND, THIRD
from running import ROOT
from tiny_encoders import save_tiny_encoder

import sslspeech
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.recognition import sequence_statistics
from sslspeech.training.checkpoints import Checkpoints

TIER = re.compile(r"\n +item \[\d+\]:")
# Defaults that were changed on purpose. A run that began with the old ones keeps them.
CHANGED = re.compile(
    rf"{THIRD} configs / (experiment/fine_tune / fine_tune|fine_tune/default / fine_tune)"
    r" / (tuned_layers|batch_seconds|speeds)"
    rf"|{THIRD} configs / experiment/fine_tune / features / model"
    rf"|{THIRD} configs / experiment/"  # These titles named a corpus, whichever one ran.
    r"(timit_phones|waveform_(critical_alpha|table1|unlabeled_size)) / title"
    rf"|{THIRD} manual / \(turn.start, turn.end, turn.speaker\)"  # Another detector finds them.
)
DELETED = re.compile(r".* configs / .* / (data / tokenizer|model / speaker_seconds)")
HITS = "query,id,start,end,score\n"
NUMBER = re.compile(r"(-?\d+\.\d+(?:e-?\d+)?)")


# The second release wrote every format of the first too, but for its checkpoints.
@pytest.fixture(
    scope="module", params=[pytest.param(FIRST, marks=pytest.mark.slowest), SECOND, THIRD]
)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def released_source(request, release):
    """The source stays in pytest's cache, so that its kernels are compiled only once."""
    folder = request.config.cache.mkdir(f"release-{release}")
    if not (folder / "train.py").exists():
        if not shutil.which("git"):
            pytest.skip("needs git")
        command = ["git", "archive", "--format=zip", release]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"needs commit {release} in the project's history")
        with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
            files.extractall(folder)
    return folder


def run_program(source, folder, *arguments):
    done = subprocess.run(
        [sys.executable, released_program.__file__, *map(str, arguments)],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(source)},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr[-3000:]


def write_user_files(folder):
    table = synthetic_corpus("en")
    spoken = [u for u in read_speech(table).utterances if u.speaker in ("m1", "m2", "f1")]
    training = [u for u in spoken if int(u.id[-2:]) < 8]
    places = {u: f"corpus/{u.speaker}/{u.id}" for u in training}
    places |= {u: f"archive/{u.id}" for u in spoken[8:14]}
    places |= {u: f"more_recordings/{u.id}" for u in spoken[14:16]}
    places |= {spoken[16]: "recordings/an_id", spoken[17]: "recordings/another"}
    for utterance, place in places.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(utterance.audio, folder / f"{place}.wav")
    for utterance in training:
        (folder / f"{places[utterance]}.txt").write_text(utterance.text)
    (folder / "labels.csv").write_text("".join(f"{u.id},{u.label}\n" for u in training))
    (folder / "sentences.txt").write_text("".join(f"{u.text}\n" for u in spoken[18:24]))
    save_tiny_encoder(folder / "openai" / "whisper-base")
    shutil.copy(table.with_name("lexicon.txt"), folder)
    soundfile.write(folder / "word.wav", *soundfile.read(spoken[8].audio, start=3000, stop=15000))

    rows, labels = released_program.rows_and_labels()
    cells = [",".join(f"{x:.4f}" for x in row) for row in rows]
    lines = (f"{row},{['a', 'i', 'u', ''][y]}\n" for row, y in zip(cells, labels, strict=True))
    (folder / "vowels.csv").write_text("f1,f2,f3,f4,label\n" + "".join(lines))
    lines = (f"r{number},{row}\n" for number, row in enumerate(cells))
    (folder / "new.csv").write_text("id,f1,f2,f3,f4\n" + "".join(lines))


@pytest.fixture(scope="module")
def stored(release, released_source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    write_user_files(folder)
    run_program(released_source, folder, "store", release)
    return folder


@pytest.fixture(scope="module")
def results(release, released_source, stored, tmp_path_factory):
    """Those of the release, and today's."""
    found = []
    for source in (released_source, ROOT):
        folder = shutil.copytree(stored, tmp_path_factory.mktemp("used") / "files")
        run_program(source, folder, "use", release, released_source / "docs" / "python.md")
        found.append(json.loads((folder / "used.json").read_text()))
        assert Path(found[-1]["package"]).parents[1] == source
    return found


def assert_kept(then, now, where):
    """A mapping may have gained keys, a TextGrid tiers, and hits columns. Rounding may differ."""
    if CHANGED.fullmatch(where):
        return
    if isinstance(then, dict):
        for key in (key for key in then if not DELETED.fullmatch(f"{where} / {key}")):
            assert key in now, f"{where} has lost {key}"
            assert_kept(then[key], now[key], f"{where} / {key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for old, new in zip(then, now, strict=True):
            assert_kept(old, new, where)
    elif isinstance(then, str) and where.endswith(".TextGrid"):
        old, new = (TIER.split(text.rstrip("\n"))[1:] for text in (then, now))
        assert_kept(old, new[: len(old)], f"{where}, tiers")
    elif isinstance(then, str) and then.startswith(HITS) and not now.startswith(HITS):
        assert_kept(then, re.sub(r"(?m)^((?:[^,\n]*,){4}[^,\n]*),.*", r"\1", now), where)
    elif isinstance(then, str) and NUMBER.search(then):
        parts = (
            [float(x) if i % 2 else x for i, x in enumerate(NUMBER.split(text))]
            for text in (then, now)
        )
        assert_kept(*parts, where)
    else:
        assert now == (pytest.approx(then, 1e-4, 2e-3) if isinstance(then, float) else then), where


def test_todays_code_gives_the_results_of_the_release(release, results):
    then, now = results
    of_programs = ("manual", "flags", "configs") if release == THIRD else ()
    for part in ("commands", "files", "stored estimator", *of_programs):
        assert then[part]
        assert_kept(then[part], now[part], f"{release} {part}")
    if release == THIRD:
        assert_parameters_keep_their_names_places_and_defaults(results)


def test_the_stored_files_cover_every_released_format(release, stored):
    def versions(pattern):
        return {json.loads(x.read_text())["format_version"] for x in stored.glob(pattern)}

    models, indexes = {FIRST: ({1}, {1}), SECOND: ({1, 2, 3}, {1, 2}), THIRD: ({1, 2, 4}, {3})}[
        release
    ]
    assert versions("**/model.json") >= models
    assert versions("*_index/index.json") == indexes
    for folder in stored.glob("drafted_*"):
        assert all(u.draft and not u.text for u in read_speech(folder).utterances)


def test_each_index_of_the_release_follows_its_recordings_and_forgets_them(stored, tmp_path):
    archive = shutil.copytree(stored / "archive", tmp_path / "archive")
    for original in stored.glob("*_index"):
        folder = shutil.copytree(original, tmp_path / original.name)
        ids = sslspeech.load(folder).ids
        assert sslspeech.load(folder).add(stored / "archive") == 0
        assert sslspeech.load(folder).add(archive) == 0
        assert sslspeech.load(folder).add(stored / "more_recordings") == 2
        sslspeech.load(folder).forget(ids[1])
        index = sslspeech.load(folder)
        assert (len(index.ids), ids[1] in index.ids) == (len(ids) + 1, False)
        found = {hit.id for hit in index.search(like=f"{ids[2]}:0.2-0.9", top=100)}
        assert ids[2] in found <= set(index.ids)


def assert_parameters_keep_their_names_places_and_defaults(results):
    then, now = (found["signatures"] for found in results)
    assert "Recognizer.transcribe" in then
    del then["ScorerTraining.state"]  # The manual has that word, but never as this method.
    for name, parameters in then.items():
        if name.endswith(".random"):  # Its seed now is torch's own by default.
            parameters[-1][2] = "None"
        positional = [x for x in parameters if x[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in parameters), name


def test_each_run_of_the_release_resumes_to_the_same_model(release, stored, monkeypatch, tmp_path):
    # An encoder's rounding depends on its batches, and other tests have cached other ones.
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path))
    monkeypatch.chdir(stored)
    monkeypatch.setattr(sys, "argv", [])
    if release == FIRST:  # It kept no lattices, so storing them is no sign of a repeated step.
        monkeypatch.setattr(sequence_statistics, "cached_items", lambda _, produce: produce())
    for name in released_program.runs_of(release):
        if name not in ("topics", "phones"):
            # It had taken every step, so it takes none again.
            assert saves_on_resuming(name, f"unfinished/{name}") == 0, name
    for name in ("asr", "vowels"):
        saves_on_resuming(name, f"interrupted/{name}")
    if release == THIRD:
        assert_goes_on_from_its_second_epoch("tuned")


def assert_goes_on_from_its_second_epoch(name):
    """Today's batches have other noise, so the model cannot be the unbroken run's."""
    step, steps = sslspeech.ScorerTraining.training_step, []

    def noting(module, batches, index):
        (optimizer,) = module.trainer.optimizers
        steps.append((module.current_epoch, int(next(iter(optimizer.state.values()))["step"])))
        return step(module, batches, index)

    with patch.object(sslspeech.ScorerTraining, "training_step", noting):
        released_program.train(name, f"interrupted/{name}", "resume=true")
    assert steps == [(1, 2), (1, 3)]
    metrics = json.loads(Path(f"interrupted/{name}/metrics.json").read_text())
    assert len(metrics["fine_tuning"]["fine-tuned"]["cross_entropy"]) == 2


def saves_on_resuming(name, run):
    """Finish a run, check its model against the unbroken run's, and count its new checkpoints."""
    assert list(Path(run).glob("checkpoints/step-*")), run
    with patch.object(Checkpoints, "save", autospec=True, side_effect=Checkpoints.save) as saves:
        released_program.train(name, run, "resume=true")
    resumed, unbroken = (
        safetensors.torch.load_file(f"{folder}/model/tensors.safetensors")
        for folder in (run, f"runs/{name}")
    )
    resumed = {name: x for name, x in resumed.items() if "known_speech" not in name}  # A new part.
    torch.testing.assert_close(resumed, unbroken, atol=1e-6, rtol=1e-6, msg=lambda x: f"{run}: {x}")
    return saves.call_count
