"""Every regime, and every use of a model, keeps its tensors on the right device."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from simulated_cuda import CUDA, simulated_cuda
from small_runs import RUNS, run_small, small_batches, small_corpus

import sslspeech
from sslspeech.cli.doctor import diagnose
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.hmm_statistics import HmmAccumulator
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.recognition.regimes.likelihood import HmmTraining, MlltTraining, Schedule
from sslspeech.retrieval.dtw import unit_rows
from sslspeech.retrieval.encoder_index.shards import FrameShard
from sslspeech.runtime.ragged import group_max
from sslspeech.training.trainers import SILENT, run_trainer

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slowest
def test_each_regime_trains(name, tmp_path):
    corpus = small_corpus(tmp_path, 3)
    with simulated_cuda() as device:
        run_small(name, corpus, tmp_path / "run", "trainer.max_epochs=2", "checkpoint_seconds=0")
    assert device.reads
    assert sslspeech.load(tmp_path / "run")


def test_a_model_gives_what_it_does_on_the_cpu(plain_run, tmp_path):
    corpus, query = small_corpus(tmp_path, 1), read_speech(synthetic_corpus("en")).utterances[0]

    def use(device):
        model = sslspeech.load(plain_run("stages")).to(device, "builtin")
        assert model.acoustic.hmm.device == torch.device(device)
        hits = model.index(corpus, tmp_path / str(device)).search(query.audio)
        times = [word.start for aligned in model.align(corpus) for word in aligned.words]
        return (
            [x.text for x in model.transcribe(corpus)],
            len(model.select(corpus)),
            hits[0].id,
            times,
        )

    expected = use("cpu")
    with simulated_cuda() as device:
        assert use(CUDA) == expected
    assert {"decoder", "boundaries", "index_decoder"} <= {
        line.partition(":")[0].rpartition(".")[2] for line in device.reads
    }


def test_the_host_reads_per_batch_and_never_per_utterance_or_frame(plain_run, tmp_path):
    def reads(each):
        model = sslspeech.load(plain_run("stages"))
        features = model.pipeline(read_speech(small_corpus(tmp_path, each)))
        words = {u.id: u.text.split() for u in features.utterances}
        with simulated_cuda() as device:
            speech, acoustic = TranscribedSpeech(features, words, model.lang), model.acoustic
            align_adapted(acoustic.to(CUDA), speech)
            schedule = Schedule(0, baum_welch=0.3)
            regime = MlltTraining(acoustic.unadapted, speech, acoustic.projection, schedule)
            run_trainer({**SILENT, "max_epochs": 2, "accelerator": "cpu"}, regime)
        return device.reads

    few, many = reads(1), reads(3)
    assert few == many
    assert max(count for line, count in many.items() if "trainers" not in line) < 10


@pytest.mark.parametrize("most_utterances", [99, 5])
def test_batches_fill_the_device_and_are_halved_when_memory_runs_out(
    plain_run, corpus, most_utterances
):
    def train(memory, most):
        model, sizes, add = sslspeech.load(plain_run("stages")), [], HmmAccumulator.add

        def add_or_fail(accumulator, frames, *rest, **options):
            if len(frames) > most:
                raise torch.cuda.OutOfMemoryError
            sizes.append(len(frames))
            return add(accumulator, frames, *rest, **options)

        features = model.pipeline(read_speech(corpus))
        words = {u.id: u.text.split() for u in features.utterances}
        speech, acoustic = TranscribedSpeech(features, words, model.lang), model.acoustic
        with simulated_cuda(memory=memory), patch.object(HmmAccumulator, "add", add_or_fail):
            schedule = Schedule(0, baum_welch=0.5)
            regime = HmmTraining(acoustic.unadapted, speech, acoustic.projection, schedule)
            run_trainer({**SILENT, "max_epochs": 2, "accelerator": "cpu"}, regime)
            assert regime.hmm.device == CUDA
            return regime.history.log_likelihoods, regime.hmm.cpu().state_dict(), max(sizes)

    with small_batches():
        *expected, small = train(0, 99)
        *found, large = train(24 << 30, most_utterances)
    assert large == (24 if most_utterances == 99 else 3) != small
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-3)


def test_the_next_batch_is_scored_before_this_one_is_searched(plain_run, corpus):
    model, events = sslspeech.load(plain_run("stages")), []
    model.decoding = replace(model.decoding, adaptation="none")

    def noting(event, function):
        return lambda *arguments: events.append(event) or function(*arguments)

    with (
        small_batches(),
        simulated_cuda() as device,
        patch.object(HmmScorer, "label_scores", noting("score", HmmScorer.label_scores)),
        patch.object(BuiltinEngine, "search", noting("search", BuiltinEngine.search)),
    ):
        model.to(CUDA, "builtin").transcribe(corpus)
    assert events[:5] == ["score", "score", "search", "score", "search"]
    copies = sum(count for line, count in device.reads.items() if "features" not in line)
    assert copies == events.count("score")


def test_rescoring_and_indexing_never_wait_per_utterance(plain_run, tmp_path):
    def reads(each):
        model = sslspeech.load(plain_run("stages"))
        model.acoustic = replace(model.acoustic, rescorer=model.acoustic.hmm.copy())
        corpus = small_corpus(tmp_path, each)
        with simulated_cuda() as device:
            model.to(CUDA, "builtin").transcribe(corpus)
            model.index(corpus, tmp_path / f"index {each}")
        return device.reads

    assert reads(1) == reads(2)


def test_the_simulation_does_catch_mistakes():
    with simulated_cuda():
        there = torch.zeros(3).to(CUDA)
        assert (there[1:] + torch.ones(2, device=there.device)).device == CUDA
        with pytest.raises(RuntimeError, match="two devices"):
            there + torch.zeros(3)
        with pytest.raises(RuntimeError, match="two devices"):
            torch.zeros(3)[there.long()]
        with pytest.raises(TypeError, match="NumPy"):
            there.numpy()


def test_the_doctor_passes_a_sound_device_and_finds_a_faulty_kernel(capsys, monkeypatch):
    with simulated_cuda():
        assert diagnose(CUDA)
        printed = capsys.readouterr().out
        assert printed.count("agrees") >= 8
        assert f"torch: {torch.__version__}" in printed
        monkeypatch.setattr("sslspeech.fsa.trellis.tensor_form._best", None)
        monkeypatch.setattr("sslspeech.fsa.trellis.tensor_form.group_logsumexp", group_max)
        assert not diagnose(CUDA)
    printed = capsys.readouterr().out
    assert "Viterbi: TypeError" in printed
    assert "Baum-Welch and fMLLR: DIFFERS" in printed


def test_a_gpu_warps_a_query_as_the_cpu_does():
    rows = unit_rows(np.random.default_rng(0).normal(size=(300, 8)))
    shard, query, live = FrameShard.of(np.split(rows, [90, 93])), rows[120:140], np.ones(3, bool)
    expected = list(shard.matches(query, None, live))[:3]
    with simulated_cuda() as device:
        assert list(shard.matches(query, None, live, CUDA))[:3] == expected
    assert device.reads
