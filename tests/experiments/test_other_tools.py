"""Corpora in memory and Lhotse's cuts in; CTM, Kaldi's files and Lhotse's manifests out."""

import gzip
import json
import shutil
from itertools import groupby

import kaldiio
import lhotse
import numpy as np
import pytest
import soundfile
import torch
from lhotse.features.io import NumpyFilesWriter

import sslspeech
from sslspeech import AudioUtterance, InputError
from sslspeech.cli.main import main
from sslspeech.data.audio import read_audio
from sslspeech.data.readers import read_speech

QUICK = {"model.stages": ["mono"], "trainer.max_epochs": 6, "data.development": 0}
QUICK |= {"decoding.vocabulary": "closed", "trainer.accelerator": "cpu"}


@pytest.fixture(scope="module")
def spoken(corpus):
    return read_speech(corpus).utterances


@pytest.fixture(scope="module")
def run(tmp_path_factory, spoken):
    in_memory = [AudioUtterance(*soundfile.read(u.audio), u.text, u.speaker, u.id) for u in spoken]
    broken = AudioUtterance(np.full(99, np.nan), 16000, "nothing", id="broken")
    places = {"data.path": [*in_memory, broken], "output_dir": tmp_path_factory.mktemp("run")}
    return sslspeech.train("recognize", QUICK | places)


@pytest.fixture(scope="module")
def cuts(spoken):
    recordings = [lhotse.Recording.from_file(u.audio) for u in spoken]
    supervisions = [
        lhotse.SupervisionSegment(u.id, x.id, 0, x.duration, text=u.text, speaker=u.speaker)
        for u, x in zip(spoken, recordings, strict=True)
    ]
    return lhotse.CutSet.from_manifests(
        lhotse.RecordingSet.from_recordings(recordings),
        lhotse.SupervisionSet.from_segments(supervisions),
    )


def test_samples_in_memory_are_recognized_as_their_files_are(run, corpus, spoken):
    assert list(run.skipped) == ["broken"]
    expected = [transcript.text for transcript in run.model.transcribe(corpus)]
    forms = (
        lambda x: {"samples": torch.tensor(x)[None].float(), "sample_rate": 16000},
        lambda x: {"audio": {"array": (x * 32768).astype("i2"), "sampling_rate": 16000}},
        lambda x: {"waveform": np.stack([x, x], 1), "sample_rate": 16000},
    )
    rows = [
        forms[at % 3](soundfile.read(u.audio)[0]) | {"speaker": u.speaker}
        for at, u in enumerate(spoken)
    ]
    found = run.model.transcribe(iter([*rows, {"samples": np.zeros(5), "id": "no rate"}]))
    assert [transcript.text for transcript in found] == expected
    assert "sample_rate" in found.skipped["no rate"]


def test_a_list_of_paths_is_read_as_their_folder_would_be(spoken, tmp_path):
    for name, u in zip(("ana/1", "ana/2", "ben/1"), spoken, strict=False):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(u.audio, tmp_path / f"{name}.wav")
        (tmp_path / f"{name}.txt").write_text(u.text)
    corpus = read_speech([tmp_path / "ana/1.wav", tmp_path / "ben/1.txt", tmp_path / "gone.wav"])
    assert [(u.id, u.speaker, u.text) for u in corpus.utterances] == [
        ("ana/1", "ana", spoken[0].text),
        ("ben/1", "ben", spoken[2].text),
    ]
    assert list(corpus.skipped) == ["gone"]
    folders = read_speech([tmp_path / "ana", str(tmp_path / "ben")])
    assert [u.id for u in folders.utterances] == ["1", "2", "2/1"]


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("kind", ["plain", "perturbed", "padded", "mixed"])
def test_a_cut_gives_the_samples_that_lhotse_loads(cuts, tmp_path, kind, on_disk):
    first, second = list(cuts)[:2]
    cut = {
        "plain": lambda: first,
        "perturbed": lambda: first.perturb_speed(1.1).perturb_volume(0.5),
        "padded": lambda: first.pad(duration=9, direction="left"),
        "mixed": lambda: first.mix(second, offset_other_by=1.0, snr=10),
    }[kind]()
    source = lhotse.CutSet.from_cuts([cut])
    if on_disk:
        source.to_file(source := tmp_path / "cuts.jsonl.gz")
    found, samples = read_speech(source).utterances, cut.load_audio()[0]
    assert [(u.id, u.text) for u in found] == [(x.id, x.text) for x in cut.supervisions]
    for u, supervision in zip(found, cut.supervisions, strict=True):
        ours = read_audio(u.audio, 16000, u.channel, u.start, u.end).numpy()
        theirs = samples[round(supervision.start * 16000) :][: len(ours)]
        assert len(ours) == pytest.approx(supervision.duration * 16000, abs=2)
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_a_manifests_command_is_not_run_unasked(cuts, tmp_path):
    record = cuts[0].perturb_speed(1.1).to_dict()
    command = f"touch {tmp_path / 'ran'}; cat {cuts[0].recording.sources[0].source}"
    record["recording"]["sources"][0] |= {"type": "command", "source": command}
    (tmp_path / "cuts.jsonl.gz").write_bytes(gzip.compress(json.dumps(record).encode()))
    with pytest.raises(InputError, match="allow_pipes"):
        read_speech(tmp_path / "cuts.jsonl.gz")
    assert not (tmp_path / "ran").exists()


def test_a_truncated_transcript_is_not_trained_on(cuts):
    corpus = read_speech([cuts[0].truncate(duration=0.3), cuts[1]])
    assert "only a part" in corpus.skipped[cuts[0].supervisions[0].id]


def test_cuts_with_features_alone_train_and_decode(cuts, tmp_path):
    with NumpyFilesWriter(tmp_path / "features") as storage:
        computed = [cut.compute_and_store_features(lhotse.Mfcc(), storage) for cut in cuts]
    features = lhotse.CutSet.from_cuts(computed).drop_recordings()
    run = sslspeech.train(
        "recognize", QUICK | {"data.path": features, "output_dir": tmp_path / "r"}
    )
    assert run.model.evaluate(features.pad(duration=8)).wer < 25
    run.model.transcribe(features, tmp_path / "out", format="lhotse")
    supervisions = lhotse.load_manifest(tmp_path / "out" / "supervisions.jsonl.gz")
    assert [x.duration for x in supervisions] == pytest.approx([x.duration for x in cuts], abs=0.02)


def test_lhotse_validates_and_loads_the_transcripts(run, cuts, tmp_path):
    source = [*list(cuts)[:3], cuts[3].perturb_speed(1.1)]
    found = run.model.transcribe(source, tmp_path, format="lhotse")
    names = ("recordings", "supervisions")
    recordings, supervisions = (lhotse.load_manifest(tmp_path / f"{x}.jsonl.gz") for x in names)
    lhotse.validate_recordings_and_supervisions(recordings, supervisions, read_data=True)
    assert [(x.id, x.text) for x in supervisions] == [(x.id, x.text) for x in found]
    assert [x.recording_id for x in supervisions][:3] == [cut.recording_id for cut in source[:3]]
    assert len(list((tmp_path / "audio").glob("*.wav"))) == 1  # Only the perturbed one had no file.


def test_the_selected_transcripts_make_a_kaldi_folder(run, corpus, tmp_path, capsys):
    selecting = ["--method", "confidence", "--share", "0.5", "--format", "kaldi"]
    main(["select", str(run.folder), str(corpus), *selecting, "--out-dir", str(tmp_path)])
    rows = [line.split(",") for line in capsys.readouterr().out.splitlines()[1:]]
    selected = {name: text for name, _, is_selected, text in rows if is_selected == "1"}
    _, supervisions, _ = lhotse.load_kaldi_data_dir(tmp_path, 16000)
    assert {x.id: x.text for x in supervisions} == selected
    assert {u.id: u.text for u in read_speech(tmp_path, trust_drafts=True).utterances} == selected
    assert {u.id: u.draft for u in read_speech(tmp_path).utterances if not u.text} == selected
    pairs = [line.split() for line in (tmp_path / "utt2spk").read_text().splitlines()]
    assert pairs == sorted(pairs) == sorted(pairs, key=lambda pair: pair[::-1])

    (tmp_path / "text").write_text("corrected")
    run.model.transcribe(corpus, tmp_path, format="kaldi")
    assert (tmp_path / "text").read_text() == "corrected"


def test_alignments_as_ctm_and_as_kaldi_archives(run, corpus, tmp_path):
    for format in ("ctm", "kaldi"):
        aligned = run.model.align(corpus, tmp_path, format=format)
    lines = [line.split() for line in (tmp_path / "words.ctm").read_text().splitlines()]
    first = [line for line in lines if line[0] == aligned[0].recording]
    assert [line[4] for line in first] == [word.text for word in aligned[0].words]
    assert float(first[1][2]) == pytest.approx(aligned[0].words[1].start, abs=1e-3)

    table = [line.split()[0] for line in (tmp_path / "phones.txt").read_text("utf-8").splitlines()]
    phones, states = (
        dict(kaldiio.load_ark(str(tmp_path / f"{x}.ark"))) for x in ("phones", "pdfs")
    )
    spoken = [table[number] for number, _ in groupby(phones[aligned[0].id])]
    expected = [text for text, _ in groupby(phone.text for phone in aligned[0].phones)]
    assert [text for text, _ in groupby(x for x in spoken if x != "<sil>")] == expected
    batch = run.model.batches(corpus)[0]
    assert states[batch.ids[0]].tolist() == batch.alignments[0, : batch.lengths[0]].tolist()


def test_the_rows_of_public_datasets_are_a_corpus(spoken):
    rows = [
        {"id": 17, "client_id": "3f9a", "sentence": u.text}
        | {"audio": {"bytes": u.audio.read_bytes(), "path": u.audio.name}}
        for u in spoken[:3]
    ]
    found = read_speech({"train": rows[:2], "validation": rows[2:]}).utterances
    assert [(u.id, u.speaker, u.subset) for u in found] == [
        ("17", "3f9a", "train"),
        ("17.2", "3f9a", "train"),
        ("17.3", "3f9a", "development"),
    ]
    assert [u.audio.read_bytes() for u in found] == [u.audio.read_bytes() for u in spoken[:3]]
