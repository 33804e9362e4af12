"""The index that needs no training."""

import csv
import io
import shutil

import numpy as np
import pympi
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data import espeak
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.evaluation.detection import average_precision
from sslspeech.evaluation.significance import bootstrap_interval
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.retrieval import dtw
from sslspeech.retrieval.dtw import FRAME_SCALE
from sslspeech.retrieval.encoder_index import windows
from sslspeech.retrieval.encoder_index.shards import FrameShard

RATE, TINY = 16000, "openai/whisper-tiny"


@pytest.fixture(scope="module")
def spoken():
    return read_speech(synthetic_corpus("es")).utterances[:144:3]


@pytest.fixture(scope="module")
def files(tmp_path_factory, spoken):
    """Two folders of recordings, a tape that has one utterance twice, and a part of that one."""
    folder = tmp_path_factory.mktemp("files")
    for number, utterance in enumerate(spoken):
        (folder / "ab"[number % 2]).mkdir(exist_ok=True)
        shutil.copy(utterance.audio, folder / "ab"[number % 2])
    parts = [soundfile.read(u.audio)[0] for u in spoken]
    tape = [parts[i] for i in (0, 2, 4, 6, 1, 8, 10, 12, 14, 1, 16)]
    soundfile.write(folder / "tape.wav", np.concatenate(tape), RATE)
    soundfile.write(folder / "query.wav", parts[1][8000:19200], RATE)
    np.save(folder / "starts.npy", np.cumsum([0, *map(len, tape)])[[4, 9]] / RATE + 0.5)
    return folder


@pytest.fixture(scope="module")
def made(files, tmp_path_factory):
    try:
        load_encoder(TINY)
    except InputError:
        pytest.skip(f"needs {TINY} from the Hugging Face hub")
    folder = tmp_path_factory.mktemp("index")
    sslspeech.EncoderIndex.create(files / "a", folder, TINY).add(files / "tape.wav")
    return folder


def search(capsys, *arguments):
    capsys.readouterr()
    main(["search", *map(str, arguments)])
    return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))


def test_a_word_is_found_when_another_voice_says_it(made, files, spoken, tmp_path, capsys):
    sslspeech.load(shutil.copytree(made, tmp_path / "index")).add(files / "b")
    precisions = []
    for word in ("manzana", "invierno", "camino", "nosotros"):
        samples, rate = espeak.speak(word, "es+f2", 160, 50)
        soundfile.write(tmp_path / "word.wav", np.pad(samples, rate), rate)
        hits = search(capsys, tmp_path / "index", "--audio", tmp_path / "word.wav", "--top", 60)
        relevant = {u.id for u in spoken if word in u.text.split()}
        precisions += (
            [average_precision([x["id"] for x in hits if x["id"] != "tape"], relevant)]
            if relevant
            else []
        )
    assert np.mean(precisions) > 90


def test_the_command_needs_nothing_but_recordings(made, files, spoken, tmp_path, capsys):
    for utterance in spoken[:2]:
        main(["index", "whisper", str(utterance.audio), str(tmp_path)])
    (hit,) = search(capsys, tmp_path, "--audio", files / "query.wav", "--top", 1)
    assert (hit["id"], float(hit["start"])) == pytest.approx((spoken[1].id, 0.5), abs=0.08)


def test_each_occurrence_in_a_recording_is_a_hit_in_its_textgrid(made, files, tmp_path, capsys):
    outputs = ("--textgrids", tmp_path, "--elan", tmp_path, "--report", tmp_path / "hits.html")
    hits = search(capsys, made, "--audio", files / "query.wav", "--top", 2, *outputs)
    starts = np.load(files / "starts.npy")
    assert sorted(float(x["start"]) for x in hits) == pytest.approx(starts, abs=0.08)
    entries = textgrid.openTextgrid(tmp_path / "tape.TextGrid", False).getTier("query").entries
    assert [x.start for x in entries] == pytest.approx(starts, abs=0.08)
    annotations = pympi.Eaf(str(tmp_path / "tape.eaf")).get_annotation_data_for_tier("query")
    assert [x[0] / 1000 for x in annotations] == pytest.approx(starts, abs=0.08)
    assert (tmp_path / "hits.html").read_text("utf-8").count("<audio ") == 5

    own, other = search(capsys, made, "--like", f"tape:{starts[0]}-{starts[0] + 0.7}", "--top", 2)
    assert [float(x["start"]) for x in (own, other)] == pytest.approx(starts, abs=0.08)


def test_adding_audio_changes_no_earlier_score(made, files, tmp_path):
    before = sslspeech.load(made).search(files / "query.wav", top=8)
    grown = sslspeech.load(shutil.copytree(made, tmp_path / "index"))
    assert [grown.add(files / part) for part in "bab"] == [24, 0, 0]
    after = sslspeech.load(tmp_path / "index").search(files / "query.wav", top=40)
    assert [x for x in after if x.id in sslspeech.load(made).ids][:8] == before
    assert len(after) == 40


def test_a_changed_recording_replaces_its_earlier_self(made, files, tmp_path):
    index = sslspeech.load(shutil.copytree(made, tmp_path / "index"))
    for samples in (soundfile.read(files / "query.wav")[0], np.zeros(RATE)):
        soundfile.write(tmp_path / "take.wav", np.pad(samples, RATE), RATE)
        assert index.add(tmp_path / "take.wav") == 1
        found = {hit.id for hit in index.search(files / "query.wav", top=3)}
        assert ("take" in found) == samples.any()


def test_several_examples_make_one_query(made, files, tmp_path):
    samples = soundfile.read(files / "query.wav")[0]
    for number in range(3):
        noise = np.random.default_rng(number).normal(0, 0.003, len(samples))
        soundfile.write(tmp_path / f"{number}.wav", samples + noise, RATE)
    hits = sslspeech.load(made).search(tmp_path, top=2, combine=True)
    assert [(x.query, x.id) for x in hits] == [(tmp_path.name, "tape")] * 2


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.zeros(0), "no audio|empty|no samples"),
        (np.zeros(RATE), "is silent"),
        (np.sin(np.arange(800)), "a query needs 0.16 s"),
        (np.pad(np.sin(np.arange(600)), RATE), "a query needs 0.16 s"),
        (np.sin(np.arange(16 * RATE)), "15 s that a query may last"),
    ],
    ids=["empty", "silent", "short", "a click", "long"],
)
def test_an_unusable_query_is_refused(made, samples, message, tmp_path):
    soundfile.write(tmp_path / "query.wav", 0.5 * samples, RATE)
    with pytest.raises(InputError, match=message):
        sslspeech.load(made).search(tmp_path / "query.wav")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--phones", "a"), "needs an index that a recognizer made"),
        (("--like", "tape"), "ID:START-END"),
        (("--like", "tope:1-2"), "no utterance 'tope'"),
        (("--like", "tape:100-101"), "runs from 0.00 to"),
        (("--like", "tape:1-1.05"), "a query needs"),
    ],
)
def test_what_cannot_be_searched_for_is_said(made, arguments, message):
    with pytest.raises(SystemExit, match=message):
        main(["search", str(made), *arguments])


def test_damage_and_another_model_are_refused(made, files, tmp_path):
    with pytest.raises(InputError, match="a different model"):
        sslspeech.EncoderIndex.create(files / "b", made)
    rows = next(shutil.copytree(made, tmp_path / "index").glob("*.npy"))
    rows.write_bytes(rows.read_bytes()[:-5])
    with pytest.raises(InputError, match="damaged"):
        sslspeech.load(tmp_path / "index")


def random_speech(random, frames):
    """Rows that stay alike for a few frames, as sounds do."""
    sounds = random.normal(size=(frames // 4 + 1, 96)).repeat(4, 0)[:frames]
    return dtw.unit_rows(sounds + 0.3 * random.normal(size=sounds.shape))


@given(seed=st.integers(0, 9999), length=st.integers(2, 30))
def test_the_best_match_is_that_of_dtw_on_each_utterance(seed, length):
    random = np.random.default_rng(seed)
    shard = FrameShard.of([random_speech(random, n) for n in (70, *random.integers(1, 400, 4))])
    query, parts = random_speech(random, length), np.split(shard.rows, shard.offsets[1:-1])
    each = [dtw.best_match((query / FRAME_SCALE) @ rows.T) for rows in parts]
    owner = int(np.argmax([x[0] for x in each]))
    match = next(shard.matches(query, None, np.ones(5, bool)))
    assert match == pytest.approx(
        (each[owner][0], owner, each[owner][1], each[owner][2] + 1), abs=1e-5
    )


def test_the_inverted_file_leads_to_a_stretched_and_noisy_copy(tmp_path):
    random = np.random.default_rng(0)
    speech, live = random_speech(random, 2 * windows.MIN_ROWS), np.ones(100, bool)
    shard = FrameShard.of(np.split(speech, 100))
    made = windows.WindowIndex.of(np.split(shard.rows, [7, 12001]), range(3))
    (tmp_path / "file").write_bytes(made.serialized())
    inverted = [windows.WindowIndex.read(tmp_path / "file", range(3))]
    for start in range(1000, 30000, 3000):
        query = speech[start + np.arange(40) * 5 // 6]
        query = dtw.unit_rows(query + 0.08 * random.normal(size=query.shape))
        found = next(shard.matches(query, windows.candidates(inverted, query, 10), live))
        assert found == pytest.approx(next(shard.matches(query, None, live)))
        assert shard.offsets[found.utterance] + found.first == pytest.approx(start, abs=4)


@given(st.lists(st.integers(1, 40 * windows.MIN_ROWS), min_size=1, max_size=60))
def test_inverted_files_stay_few_and_leave_little_to_scan(sizes):
    files = []
    for count in range(1, len(sizes) + 1):
        if new := windows.shards_to_index(files, sizes[:count]):
            files = [*(x for x in files if x[0] not in new), new]
        covered = [number for own in files for number in own]
        assert covered == list(range(len(covered)))
        assert sum(sizes[len(covered) : count]) < windows.MIN_ROWS
        assert len(files) <= 1 + max(0, np.log2(sum(sizes[:count]) / windows.MIN_ROWS))


def test_inverted_files_are_merged_as_the_index_grows(made, files, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "MIN_ROWS", 100)
    index = sslspeech.load(shutil.copytree(made, tmp_path / "index"))
    for part, last in (("a", 1), ("b", 2)):
        index.add(files / part)
        (inverted,) = index.folder.listing().inverted
        assert [x.name for x in tmp_path.glob("*/*.faiss")] == [inverted["file"]]
        assert inverted["shards"] == [0, last + 1]
    opened = sslspeech.load(tmp_path / "index")
    query = opened.embedding.of_cut(read_speech(files / "query.wav").utterances[0])
    monkeypatch.setattr(index, "_inverted", [])  # So that it matches all the audio.
    found, scanned = opened.ranked("", query, 3, 12), index.ranked("", query, 3)
    assert [(x.id, x.start, x.end) for x in found] == [(x.id, x.start, x.end) for x in scanned]
    assert [x.score for x in found] == pytest.approx([x.score for x in scanned], abs=1e-4)


def test_a_bootstrap_interval_draws_whole_groups():
    values = np.random.default_rng(0).normal(size=400)
    mean, low, high = bootstrap_interval(values.repeat(3), [str(i // 3) for i in range(1200)])
    assert mean == pytest.approx(values.mean())
    assert high - low == pytest.approx(2 * 1.96 * values.std() / 20, rel=0.1)


def test_a_file_of_one_word_is_encoded_as_a_query_is(made, spoken, tmp_path):
    samples = soundfile.read(spoken[1].audio)[0][8000:19200]
    for name, own in (("a", samples), ("long", np.tile(samples, 2)), ("tiny", samples[:100])):
        soundfile.write(tmp_path / f"{name}.wav", own, RATE)
    embedding, (word, *others) = sslspeech.load(made).embedding, read_speech(tmp_path).utterances
    rows, longer, _ = embedding([word, *others])
    np.testing.assert_allclose(rows, embedding.of_cut(word), atol=1e-5)
    assert (len(rows), len(longer)) == (35, 70)
