"""Training and using recognizers, on the built-in synthetic corpus and on real speech."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from praatio import textgrid
from running import command, run_experiment
from small_runs import error_rate, in_another_voice, listing

import sslspeech
from sslspeech import InputError
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.evaluation.error_rates import Errors
from sslspeech.features.extraction import static_features
from sslspeech.features.mfcc import MFCC
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.storage import read_model

QUICK = ("trainer.max_epochs=7", "decoding.lm_weight=14", "decoding.word_bonus=0")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recognize")
    return folder, run_experiment(folder, "recognize", "trainer.max_epochs=8", "data.test=0.08")


@pytest.fixture(scope="module")
def spoken():
    return read_speech(synthetic_corpus("en")).utterances


def test_every_stage_trains_and_the_best_is_saved(run, spoken, tmp_path):
    folder, metrics = run
    assert [stage["stage"] for stage in metrics["stages"]] == ["mono", "tri", "lda", "sat"]
    assert all(
        stage["log_likelihoods"][-1] > stage["log_likelihoods"][0] for stage in metrics["stages"]
    )
    errors = {stage["stage"]: stage["development_error"] for stage in metrics["stages"]}
    assert errors[metrics["saved_stage"]] == min(errors.values())
    assert "An alignment" in (folder / "report.html").read_text("utf-8")

    tested = [u for u in spoken if f"({u.id})" in (folder / "test.ref.trn").read_text()]
    assert (
        error_rate(sslspeech.load(folder), listing(tmp_path / "t.csv", tested), tested)
        == metrics["error"]
        < 15
    )


@pytest.mark.parametrize("method", ["fmllr", "mllr", "both"])
def test_each_adaptation_fits_a_new_voice_better_than_none(run, spoken, tmp_path, method):
    changed = in_another_voice(spoken[:12], tmp_path)
    model, table = sslspeech.load(run[0]), listing(tmp_path / "t.csv", changed)
    # A speaker-adapted model would take fMLLR under `mllr` too.
    model.acoustic = AcousticModel(
        model.acoustic.projection, model.acoustic.unadapted or model.acoustic.hmm
    )

    def score(adaptation):
        model.decoding = replace(model.decoding, adaptation=adaptation)
        lattices = model.lattices(table)
        errors = Errors.count((u.text.split(), lattices[u.id].words()) for u in changed).rate
        return errors, sum(x.acoustic[x.best_arcs].sum() for x in lattices.values())

    (errors, fit), (plain_errors, plain_fit) = score(method), score("none")
    assert errors <= plain_errors
    assert fit > plain_fit + 0.01 * abs(plain_fit)


@pytest.mark.parametrize(
    "settings",
    [
        "model.stages=[mono,tri] model.tying=stm model.states=5 model.silence_states=1 "
        "features=plp features.hop=0.01",
        "model.stages=[mono,sat] model.tying=sctm model.context=5 data.language=es",
        "model.stages=[mono,lda] model.projection=hlda model.splice=2 model.dimension=30 "
        "model.training=baum_welch",
        "model.stages=[mono,tri] model.states=1 features.vtln=true features.cmvn=mean_variance",
    ],
)
@pytest.mark.slowest
def test_variants_of_the_model(tmp_path, settings):
    metrics = run_experiment(tmp_path, "recognize", *QUICK, *settings.split())
    assert metrics["stages"][-1]["development_error"] < 30
    model = sslspeech.load(tmp_path)
    model.save(tmp_path / "copy")
    assert (tmp_path / "copy" / "model.json").read_bytes() == (
        tmp_path / "model" / "model.json"
    ).read_bytes()


def test_letters_as_phones_given_questions_and_precomputed_features(tmp_path, spoken):
    (tmp_path / "in").mkdir()
    mixing = torch.randn(13, 80, generator=torch.Generator().manual_seed(0))
    for utterance in spoken[:96]:
        np.save(
            tmp_path / "in" / f"{utterance.id}.npy", static_features(utterance, MFCC()) @ mixing
        )
        (tmp_path / "in" / f"{utterance.id}.txt").write_text(utterance.text.title() + ".")
    np.save(tmp_path / "in" / "short.npy", np.ones((4, 80)))
    (tmp_path / "in" / "short.txt").write_text("far too many words")
    (tmp_path / "questions").write_text("a e i o u\nm n\n")
    settings = (
        f"data.path={tmp_path / 'in'}",
        f"model.questions={tmp_path / 'questions'}",
        "data.development=0",
    )
    metrics = run_experiment(
        tmp_path / "run",
        "recognize",
        *QUICK,
        *settings,
        "model.stages=[mono,tri]",
        "model.dimension=13",
    )
    assert "too short" in metrics["skipped"]["short"]
    found = sslspeech.load(tmp_path / "run").transcribe(tmp_path / "in")
    assert (
        Errors.count(
            (u.text.split(), x.text.split()) for u, x in zip(spoken[:96], found, strict=False)
        ).rate
        < 30
    )


def test_phone_lattices_and_another_language_model(run, spoken, tmp_path):
    model, utterance = sslspeech.load(run[0]), spoken[0]
    (lattice,) = model.lattices(utterance.audio, unit="phones").values()
    assert (
        Errors.count([(model.lang.lexicon.phones_of(utterance.text.split()), lattice.words())]).rate
        < 30
    )
    model.save_lm(tmp_path / "lm.arpa")
    lines = (tmp_path / "lm.arpa").read_text().replace("bread", "BREAD")
    (tmp_path / "lm.arpa").write_text(lines)
    assert (
        model.with_lm(tmp_path / "lm.arpa").transcribe(utterance.audio)[0].text.lower()
        == utterance.text
    )


def test_a_long_recording_is_aligned_and_transcribed_like_its_parts(run, spoken, tmp_path):
    model, parts = sslspeech.load(run[0]), spoken[:24] * 3
    clips = [soundfile.read(u.audio)[0] for u in parts]
    soundfile.write(tmp_path / "long.wav", np.concatenate(clips), 16000)
    (tmp_path / "long.txt").write_text("\n".join(u.text for u in parts))
    starts = np.cumsum([0, *map(len, clips)]) / 16000
    assert starts[-1] > 120

    per_utterance = model.align(listing(tmp_path / "parts.csv", parts[:24])) * 3
    expected = [
        word.start + start
        for part, start in zip(per_utterance, starts, strict=False)
        for word in part.words
    ]
    (aligned,), (transcript,) = (
        model.align(tmp_path / "long.wav"),
        model.transcribe(tmp_path / "long.wav"),
    )
    assert (
        np.quantile(np.abs(np.array([word.start for word in aligned.words]) - expected), 0.95)
        < 0.03
    )
    assert Errors.count([([word.text for word in aligned.words], transcript.text.split())]).rate < 5
    assert transcript.words[-1].start == pytest.approx(expected[-1], abs=0.05)


def test_wrong_and_unknown_words_are_less_confident(run, spoken, tmp_path, caplog):
    model, words = sslspeech.load(run[0]), spoken[0].text.split()
    changed = replace(
        spoken[0],
        text=" ".join([words[0], "thunder" if words[1] != "thunder" else "map", *words[2:]]),
    )
    (right,), (wrong,) = (
        model.align(listing(tmp_path / "t.csv", [u])) for u in (spoken[0], changed)
    )
    assert wrong.words[1].confidence < right.words[1].confidence - 0.2
    (aligned,) = model.align(
        listing(tmp_path / "t.csv", [replace(spoken[0], text=f"{spoken[0].text} Жук")])
    )
    assert (aligned.words[-1].text, aligned.phones[-1].text) == ("жук", "<noise>")
    assert "жук (1)" in caplog.text


def test_the_format_keeps_its_names(run):
    """A release that changes these must raise the format version, and migrate the old one."""
    stored = read_model(run[0])
    assert stored.settings.keys() == {
        *(
            "unit",
            "members",
            "noisy",
            "boundaries",
            "decoding",
            "phones",
            "spelled",
            "lexicon",
            "text_tokenizer",
            "lms",
            "listener",
            "acoustic",
        )
    }
    gaussians = ("means", "log_factors", "center", "scale", "anchor")
    hmm = [
        *(
            "tree.sizes",
            "tree.roots",
            "tree.nodes",
            "tree.questions",
            "codebook_sizes",
            "codebooks",
        ),
        *("state.stay_logits", "state.mixtures.weight_logits"),
        *(f"state.mixtures.gaussians.{name}" for name in gaussians),
    ]
    assert stored.tensors.keys() == {
        "acoustic.projection",
        *(f"known_speech.{role}" for role in ("trained", "development", "text")),
        *(
            f"acoustic.{model}.{name}"
            for model in stored.settings["acoustic"]["hmms"]
            for name in hmm
        ),
        *(
            f"{unit}.{name}"
            for unit in ("words", "phones")
            for name in ("keys", "log_probs", "backoffs")
        ),
    }


def test_a_tiny_untidy_corpus_still_trains(spoken, tmp_path):
    samples = soundfile.read(spoken[0].audio)[0]
    clips = {
        "plain": samples,
        "slow": samples[::2],
        "stereo": np.stack([samples] * 2, 1),
        "silent": 0 * samples,
    }
    (tmp_path / "in").mkdir()
    for name, clip in clips.items():
        soundfile.write(tmp_path / "in" / f"{name}.wav", clip, 8000 if name == "slow" else 16000)
        (tmp_path / "in" / f"{name}.txt").write_text(
            "[hum]" if name == "silent" else spoken[0].text
        )
    run_experiment(tmp_path / "run", "recognize", f"data.path={tmp_path / 'in'}", *QUICK)
    model = sslspeech.load(tmp_path / "run")
    assert all(x.isfinite().all() for x in read_model(tmp_path / "run").tensors.values())
    soundfile.write(tmp_path / "in" / "blip.wav", samples[:200], 16000)
    found = {transcript.id: transcript for transcript in model.transcribe(tmp_path / "in")}
    assert (found["plain"].text, found["silent"].text) == (spoken[0].text, "")
    assert (found["blip"].partial, found["plain"].partial) == (True, False)


def test_the_commands(run, spoken, tmp_path):
    corpus = tmp_path / "корпус"
    corpus.mkdir()
    shutil.copy(spoken[0].audio, corpus / "my take.wav")
    (corpus / "my take.txt").write_text(spoken[0].text)
    (corpus / "broken.wav").write_text("no")

    def sslspeech_command(name, *arguments):
        return command(
            "-m", "sslspeech", name, *([run[0]] if name != "validate" else []), corpus, *arguments
        )

    result = sslspeech_command("transcribe", "--format", "ctm")
    lines = [line.split() for line in result.stdout.splitlines()]
    assert [(x[0], x[1], x[4]) for x in lines] == [
        ("my_take", "1", word) for word in spoken[0].text.split()
    ]
    assert "skipping broken" in result.stderr
    assert sslspeech_command("align", tmp_path / "out").returncode == 0
    grid = textgrid.openTextgrid(str(tmp_path / "out" / "my take.TextGrid"), False, "error")
    assert grid.tierNames == (
        "words",
        "phones",
        "word confidence",
        "phone confidence",
        "utterances",
    )
    assert [x.start for x in grid.getTier("words").entries] == pytest.approx(
        [float(x[2]) for x in lines], abs=0.05
    )
    result = sslspeech_command("validate")
    assert (result.returncode, result.stdout.count("  broken: ")) == (1, 2)
    assert "cannot classify" in sslspeech_command("classify").stderr


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.states=4", "model.states"),
        ("model.stages=[tri]", "mono"),
        ("engine=k3", "engine"),
        ("data.language=xx", "language"),
    ],
)
def test_bad_settings_are_named(tmp_path, setting, message):
    with pytest.raises(InputError, match=message):
        run_experiment(tmp_path, "recognize", setting)


@pytest.mark.slow
def test_an4_and_sclite(tmp_path, corpus_folder):
    settings = (
        f"data.path={corpus_folder('an4')}",
        "model.stages=[mono,tri]",
        "trainer.max_epochs=8",
    )
    metrics = run_experiment(tmp_path, "an4", *settings)
    assert metrics["error"] < 15.5  # SphinxTrain's.
    if not shutil.which("sctk"):
        pytest.skip("needs sctk")
    files = ["-r", tmp_path / "test.ref.trn", "trn", "-h", tmp_path / "test.hyp.trn", "trn"]
    output = subprocess.check_output(
        ["sctk", "sclite", *files, "-i", "rm", "-o", "rsum", "stdout"], text=True
    )
    _, words, *_, errors, _ = map(int, re.findall(r"\d+", re.search(r"\| *Sum .*", output)[0]))
    assert 100 * errors / words == pytest.approx(metrics["error"])


@pytest.mark.slow
def test_timit_boundaries(tmp_path, corpus_folder):
    settings = f"data.path={corpus_folder('timit-sample')}", "data.development=0"
    metrics = run_experiment(tmp_path, "timit_align", *settings, *QUICK[1:])
    assert metrics["boundaries_within_20ms"]["training"] > 80


def test_mboshi_is_read_whole(corpus_folder):
    corpus = read_speech(corpus_folder("mboshi"))
    assert (len(corpus.utterances), corpus.skipped) == (4616, {})
    assert {u.speaker for u in corpus.utterances if u.text} == {"abiayi", "kouarata", "martial"}


def test_a_written_word_is_found_through_the_lexicon(run, spoken, tmp_path):
    index = sslspeech.load(run[0]).index(
        listing(tmp_path / "t.csv", spoken[:30]), tmp_path / "index"
    )
    relevant = {u.id for u in spoken[:30] if "thunder" in u.text.split()}
    assert {hit.id for hit in index.search(text="Thunder", top=len(relevant))} == relevant
