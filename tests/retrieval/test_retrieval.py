"""Subwords of several languages, and search in another, on synthetic speech."""

import csv
import io
import json
import shutil
from itertools import product
from unittest.mock import Mock

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from running import run_experiment
from scipy.stats import norm
from sklearn.metrics import average_precision_score
from small_runs import listing

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data import espeak, ipa
from sslspeech.data.corpora import debian
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.evaluation.detection import average_precision, chance_precision
from sslspeech.fsa.graphs.triphone_loop import ANY, Triphones
from sslspeech.retrieval import dtw, index_folder
from sslspeech.retrieval import model as index_module
from sslspeech.retrieval.multilingual.phone_clusters import divergences, exemplars

WORD_IPA = "zima"


def test_the_divergence_matches_a_monte_carlo_estimate():
    random = np.random.default_rng(0)
    means, variances, stays = (
        random.normal(size=(2, 3, 4)),
        random.uniform(0.5, 2, (2, 3, 4)),
        random.uniform(0.4, 0.9, (2, 3)),
    )
    total = frames = 0
    for state in range(
        3
    ):  # Pass through the first HMM many times, and score each frame under both.
        durations = random.geometric(1 - stays[0, state], 20_000)
        emitted = norm(means[0, state], variances[0, state] ** 0.5).rvs(
            (durations.sum(), 4), random
        )
        for model, sign in enumerate((1, -1)):
            stay, density = (
                stays[model, state],
                norm(means[model, state], variances[model, state] ** 0.5),
            )
            total += sign * (
                density.logpdf(emitted).sum()
                + ((durations - 1) * np.log(stay) + np.log(1 - stay)).sum()
            )
        frames += durations.sum()
    found = divergences(*map(torch.tensor, (means, variances, stays)))
    assert found[0, 1].item() == pytest.approx(total / frames, rel=0.02)
    assert found.diagonal().abs().max() < 1e-12


def test_phones_cluster_across_languages_around_the_frequent_ones():
    places = np.repeat([0.0, 1, 9, 20], 3) + np.tile([0, 0.1, 0.2], 4)
    counts = np.array([900, 20, 20, 20, 900, 20, 20, 20, 900, 900, 20, 20])
    found = exemplars(abs(places - places[:, None]), counts, ["en", "es", "ru"] * 4, 4)
    assert [len(set(x)) for x in found.reshape(4, 3)] == [1] * 4
    assert len(set(found)) == 4


def test_a_triphone_falls_back_to_a_diphone_and_then_to_its_phone():
    modeled = Triphones(np.array([[2, 3, 4], [2, 3, 2], [4, 2, 3]]), np.array([9, 5, 1]))
    target = Triphones(
        np.array([[5, 6, 5], [5, 6, 6], [6, 5, 6], [5, 7, 5]]), np.array([4, 3, 2, 1])
    )
    mapped = target.mapped(np.array([0, 1, 0, 0, 0, 2, 3, 4]), modeled)
    assert mapped.windows.tolist() == [[2, 3, 2], [2, 3, 4], [4, 2, 3], [ANY, 4, ANY]]


def test_ipa_is_split_into_phones_and_an_unknown_symbol_is_named():
    assert (
        ipa.phones_of("/ˈt͡ʃaːj.ɡá/") == ipa.phones_of("tʃ a: j g a") == ["tʃ", "aː", "j", "g", "a"]
    )
    assert ipa.phones_of("t s nʲ ɚ") == ["t", "s", "nʲ", "ə˞"]
    assert 0 == ipa.similarity("p", "p") > ipa.similarity("p", "b") > ipa.similarity("p", "a")
    with pytest.raises(InputError, match=r"'§' \(U\+00A7\)"):
        ipa.phones_of("a§a")


@given(seed=st.integers(0, 9999))
def test_average_precision_equals_scikit_learns(seed):
    scores, relevant = np.random.default_rng(seed).normal(size=30), np.arange(30) < 7
    assert average_precision(list(np.argsort(-scores)), range(7)) == pytest.approx(
        100 * average_precision_score(relevant, scores)
    )


def test_chance_is_the_mean_over_all_orders():
    orders = [x for x in product(range(5), repeat=5) if len(set(x)) == 5]
    assert chance_precision(5, 2) == pytest.approx(
        np.mean([average_precision(x, {0, 1}) for x in orders])
    )


@given(seed=st.integers(0, 9999))
def test_dtw_equals_enumeration(seed):
    cosines = np.random.default_rng(seed).uniform(-1, 1, (5, 9)).astype(np.float32)
    paths = [
        np.cumsum([start, *steps])
        for start, steps in product(range(9), product((0, 1, 2), repeat=4))
        if start + sum(steps) < 9
        and all(a == 1 for a, b in zip((0, *steps), steps, strict=False) if b == 0)
    ]
    best = max(paths, key=lambda path: cosines[range(5), path].sum())
    assert dtw.best_match(cosines) == pytest.approx(
        (cosines[range(5), best].mean(), best[0], best[-1]), abs=1e-6
    )


@given(
    seed=st.integers(0, 9999),
    length=st.integers(1, 12),
    sizes=st.lists(st.integers(1, 5) | st.integers(250, 600), min_size=1, max_size=8),
)
def test_warping_all_pieces_at_once_equals_warping_each(seed, length, sizes):
    random, offsets = np.random.default_rng(seed), np.cumsum([0, *sizes])
    rows = random.integers(-127, 128, (offsets[-1], 7), dtype=np.int8)
    query = random.uniform(-0.001, 0.001, (length, 7)).astype(np.float32)
    alone = [dtw.best_match(query @ x.T)[0] for x in np.split(rows, offsets[1:-1])]
    assert dtw.best_in_each(query, rows.T.copy(), offsets) == pytest.approx(alone, abs=1e-5)


def test_a_games_scripts_are_read_as_text(tmp_path):
    game = tmp_path / "usr/share/games/fillets-ng"
    for folder in ("script/bay", "sound/bay/cs"):
        (game / folder).mkdir(parents=True)
    (game / "sound/bay/cs/a-1.ogg").touch()
    lines = 'dialogId("a-1", "font_big", "Say \\"no\\".")\ndialogStr("Řekni \\"ne\\".")'
    lines += '\ndialogId("gone", "", "")\ndialogStr("x")'
    (game / "script/bay/dialogs_cs.lua").write_text(lines, "utf-8")
    ((name, _, text, speaker),) = debian.fillets_rows(tmp_path, "cs")
    assert (name, text.split(), speaker) == ("bay-a-1", ["Řekni", '"ne', '".'], "font_big")


@pytest.fixture(scope="module")
def czech():
    return read_speech(synthetic_corpus("cs")).utterances[::3]


@pytest.fixture(scope="module")
def run(tmp_path_factory, czech):
    folder = tmp_path_factory.mktemp("retrieval")
    for name in ("en", "es"):
        listing(folder / f"{name}.csv", read_speech(synthetic_corpus(name)).utterances[::3])
    settings = (
        "data.corpora=null",
        f"data.path={folder}",
        "trainer.max_epochs=5",
    )
    target = listing(tmp_path_factory.mktemp("target") / "cs.csv", czech)
    study = (
        "study.queries=4",
        "study.least_phones=4",
        "study.systems=[AM0LM0,AMtLM0]",
        f"data.target={target}",
    )
    output = tmp_path_factory.mktemp("run")
    return output, run_experiment(output, "retrieval_czech", *settings, *study)


@pytest.fixture(scope="module")
def audio(tmp_path_factory, czech):
    folder = tmp_path_factory.mktemp("audio")
    for number, utterance in enumerate(czech[:40]):
        (folder / "ab"[number % 2]).mkdir(exist_ok=True)
        shutil.copy(utterance.audio, folder / "ab"[number % 2])
    return folder


@pytest.fixture(scope="module")
def index(run, audio, tmp_path_factory):
    return sslspeech.load(run[0]).index(audio, tmp_path_factory.mktemp("index"))


@pytest.fixture(scope="module")
def query(tmp_path_factory, czech):
    path = tmp_path_factory.mktemp("queries") / "query.wav"
    soundfile.write(path, soundfile.read(czech[3].audio)[0][8000:19200], 16000)
    return path


def assert_same_hits(ours, theirs, query):
    for asked in ({"audio": query}, {"phones": WORD_IPA}):
        first, second = (x.search(**asked, top=8, candidates=12) for x in (ours, theirs))
        assert [x[:4] for x in first] == [x[:4] for x in second]
        assert [x.score for x in first] == pytest.approx([x.score for x in second], abs=1e-4)


def test_the_study_finds_words_of_an_unknown_language(run):
    metrics = run[1]
    for kind in ("spoken", "written"):
        assert metrics["systems"]["AM0LM0"][kind]["default"] > 2 * metrics["chance"]
    assert metrics["systems"]["AMtLM0"]["recognition_accuracy"] > 30


def test_the_commands_find_where_a_query_was_cut_from(index, query, czech, tmp_path, capsys):
    main(
        [
            "search",
            str(index.folder.path),
            "--audio",
            str(query.parent),
            "--top",
            "3",
            "--report",
            str(tmp_path / "r.html"),
        ]
    )
    header, first, *others = csv.reader(io.StringIO(capsys.readouterr().out))
    assert (header, first[:2], len(others)) == (
        ["query", "id", "start", "end", "score", "audio", "recording_start", "recording_end"],
        ["query", czech[3].id],
        2,
    )
    assert list(map(float, first[2:4])) == pytest.approx([0.5, 1.2], abs=0.08)
    assert (tmp_path / "r.html").read_text("utf-8").count("<audio ") == 7
    with pytest.raises(SystemExit, match="'§'"):
        main(["search", str(index.folder.path), "--phones", "a§"])


def test_sharding_and_adding_change_no_score(run, index, audio, query, tmp_path, monkeypatch):
    monkeypatch.setattr(index_module.Index, "SHARD_SECONDS", 15)
    for part in ("b", "a", "a"):
        main(["index", str(run[0]), str(audio / part), str(tmp_path)])
    grown = sslspeech.load(tmp_path)
    assert len(list(tmp_path.glob("shard-*"))) > 4
    assert sorted(grown.ids) == sorted(index.ids)
    assert_same_hits(grown, index, query)


def test_an_index_survives_a_kill_between_its_writes(
    run, index, audio, query, tmp_path, monkeypatch
):
    model = sslspeech.load(run[0])
    before = model.index(audio / "a", tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(index_folder, "write_text", Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            model.index(audio / "b", tmp_path)
    (tmp_path / ".shard-00001.safetensors.draft").write_bytes(b"half")
    assert_same_hits(sslspeech.load(tmp_path), before, query)
    assert_same_hits(model.index(audio / "b", tmp_path), index, query)


def test_an_index_refuses_what_is_not_its_own(run, index, audio, tmp_path):
    model, copy = sslspeech.load(run[0]), shutil.copytree(index.folder.path, tmp_path / "index")
    with pytest.raises(InputError, match="is not an index; choose"):
        model.index(audio, run[0])
    model.acoustic.hmm.stay_logits.data += 1
    with pytest.raises(InputError, match="a different model"):
        model.index(audio, copy)
    shard = next(copy.glob("shard-*"))
    shard.write_bytes(shard.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged"):
        sslspeech.load(copy)
    (copy / "index.json").write_text(
        json.dumps({"format": "sslspeech-index", "format_version": 99})
    )
    with pytest.raises(InputError, match="upgrade"):
        sslspeech.load(copy)


def test_long_and_changed_and_same_named_recordings(run, czech, query, tmp_path):
    parts = [soundfile.read(u.audio)[0] for u in czech[:20]]
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
    soundfile.write(tmp_path / "first/tape.wav", parts[9], 16000)
    index = sslspeech.load(run[0]).index(tmp_path / "first", tmp_path / "index")
    soundfile.write(tmp_path / "first/tape.wav", np.concatenate(parts[::-1]), 16000)
    soundfile.write(tmp_path / "second/tape.wav", parts[9], 16000)
    assert [index.add(tmp_path / name) for name in ("first", "second", "first")] == [1, 1, 0]
    assert index.ids == ["tape", "second/tape"]
    assert index.seconds == pytest.approx(sum(map(len, [*parts, parts[9]])) / 16000, abs=0.05)
    (hit,) = index.search(query, top=1)
    assert hit.start == pytest.approx(sum(map(len, parts[4:])) / 16000 + 0.5, abs=0.08)
    with pytest.raises(InputError, match="that a query may last"):
        index.search(tmp_path / "first/tape.wav")


def test_several_examples_give_their_mean_score(index, query, czech, tmp_path):
    shutil.copy(query, tmp_path)
    soundfile.write(tmp_path / "other.wav", soundfile.read(czech[5].audio)[0][8000:19200], 16000)
    separate, together = (index.search(tmp_path, top=40, combine=x) for x in (False, True))
    for hit in together:
        assert hit.score == pytest.approx(np.mean([x.score for x in separate if x.id == hit.id]))


def test_trust_weighs_the_lattices_score_beside_the_sounds(index, query):
    lattice, sound, both = (
        {hit.id: hit.score for hit in index.search(query, top=40, **options)}
        for options in ({"rescore": False}, {"trust": 0}, {"trust": 0.5})
    )
    matched = [name for name, score in lattice.items() if score > -10]
    assert len(matched) > 5
    assert [both[x] for x in matched] == pytest.approx(
        [sound[x] + 0.5 * lattice[x] for x in matched]
    )


def test_the_sampled_frames_of_recognized_phones_are_nearest_to_their_recording(index, audio):
    decoded, phones = list(index.decoder(read_speech(audio))), index.recognizer.lang.phones
    ranks = []
    for number in range(0, 40, 5):
        sampled = index.decoder.sample_frames(
            [*map(phones.index, decoded[number].lattice.words()[:12])]
        )
        scores = np.array([dtw.best_match(sampled @ x.frames.T)[0] for x in decoded])
        ranks.append((scores > scores[number]).sum())
    assert np.mean(ranks) < 3  # Of 40, which share their words. By chance it is 20.


def test_an_accommodated_model_has_new_units_and_still_takes_ipa(run, audio, czech, tmp_path):
    quick = ("study.rounds=2", "study.added=2")
    places = (f"start={run[0]}", f"data.path={audio}")
    run_experiment(tmp_path / "run", "accommodate", *quick, *places)
    start, model = sslspeech.load(run[0]), sslspeech.load(tmp_path / "run")
    assert model.lang.phones[:-2] == start.lang.phones
    index, precisions, chances = model.index(audio, tmp_path / "index"), [], []
    for word in sorted({word for u in czech[:40] for word in u.text.split() if len(word) > 5}):
        relevant = {u.id for u in czech[:40] if word in u.text.split()}
        hits = index.search(phones=" ".join(espeak.pronounce(word, "cs")), top=40)
        precisions.append(average_precision([hit.id for hit in hits], relevant))
        chances.append(chance_precision(40, len(relevant)))
    assert np.mean(precisions) > 2 * np.mean(chances)


def test_a_stretch_of_the_index_finds_itself(index, czech):
    (hit,) = index.search(like=f"{czech[3].id}:0.5-1.2", top=1, trust=0)
    assert hit[1:] == pytest.approx((czech[3].id, 0.5, 1.2, 1), abs=0.03)
    with pytest.raises(InputError, match="cannot pronounce"):
        index.search(text="jablko")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("subwords.merge=spelling", "'sound' or 'ipa'"),
        ("model.context=5", "model.context=3"),
        ("model.network=true", "model.network"),
        ("model.perturb=true", "model.perturb"),
    ],
)
def test_a_setting_that_subwords_cannot_follow_is_refused(setting, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run_experiment(tmp_path, "multilingual", "data.corpora={en:unread}", setting)
