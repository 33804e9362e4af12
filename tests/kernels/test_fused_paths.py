"""The code that a GPU runs, on the simulated one, with the fused kernels in the interpreter."""

from dataclasses import replace

import numpy as np
import pytest
from simulated_cuda import CUDA, simulated_cuda

from sslspeech.cli import kernel_checks
from sslspeech.cli.doctor import diagnose
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.readers import read_speech
from sslspeech.estimation.hmm_statistics import HmmAccumulator
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.mfcc import MFCC
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lattice.state_lattice import StateLattice
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.recognition.sequence_statistics import SequenceBatch, SequenceData
from sslspeech.runtime import fused

pytestmark = [
    pytest.mark.usefixtures("interpreter"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # The interpreter's log of zero.
]


def test_the_doctor_checks_and_times_every_kernel(capsys, caplog, monkeypatch):
    monkeypatch.setattr(kernel_checks, "LENGTHS", (18, 24))
    monkeypatch.setattr(kernel_checks, "TIMED_FRAMES", 4)
    with simulated_cuda(triton=True):
        assert diagnose(CUDA)
    printed = capsys.readouterr().out
    assert all(f"{x.name}: agrees, in " in printed for x in kernel_checks.FUSED)
    assert not caplog.records


@pytest.fixture(scope="module")
def speech():
    """Two short utterances, the first with too many words to have a path."""
    corpus = read_speech(synthetic_corpus("en"))
    corpus.utterances = [
        replace(u, start=0.3, end=end)
        for u, end in zip(corpus.utterances, (0.4, 0.5), strict=False)
    ]
    words = dict(zip((u.id for u in corpus.utterances), (["ab"] * 4, ["ab"]), strict=True))
    lang = Lang.for_training(Lexicon({}, True), {"ab"})
    return TranscribedSpeech(FeatureSet(corpus, MFCC()), words, lang)


def on_both_devices(speech, statistics):
    """Check that a GPU's statistics are the CPU's, and that it is not waited for."""
    hmm = HMM.random(len(speech.lang.phones), speech.features.width, components=2, seed=0)
    (batch,) = speech.features
    batch = replace(batch, frames=batch.frames / batch.frames.std())
    expected = statistics(HmmScorer(hmm), batch)
    with simulated_cuda(triton=True) as device:
        model = HmmScorer(hmm.to(CUDA))
        statistics(model, batch.to(CUDA))  # The first use of a kernel waits for its check.
        before = device.reads + device.uploads
        found = statistics(model, batch.to(CUDA))
        assert device.reads + device.uploads == before
    assert fused.largest_difference(expected, found) < 1e-5


def accumulated(model, batch, posteriors):
    accumulator = HmmAccumulator(model)
    accumulator.add(batch.frames, posteriors)
    return accumulator.statistics()


def test_baum_welch_gives_the_cpus_statistics_and_never_waits(speech):
    on_both_devices(speech, lambda *both: accumulated(*both, speech.expected(*both).posteriors))


def test_viterbi_training_gives_the_cpus_statistics_and_never_waits(speech):
    on_both_devices(speech, lambda *both: accumulated(*both, speech.align(*both)))
    from_the_cpu = dict(speech.alignments.compressed)
    speech.alignments = {}
    with simulated_cuda():
        speech.pool()
    assert len(from_the_cpu) == 1
    assert speech.alignments.compressed == from_the_cpu


def test_training_on_lattices_gives_the_cpus_statistics_and_never_waits(speech):
    def statistics(model, batch):
        random = np.random.default_rng(0)
        paths = [random.integers(12, size=(2, length)) for length in batch.lengths.tolist()]
        lattices = [StateLattice.of_path(one, 0.0).including(other, -1.0) for one, other in paths]
        data = SequenceData(speech.features, None, None, 50.0, (), {})
        ((_, (posteriors, total)),) = data.expectations(model, SequenceBatch(batch, {0: lattices}))
        return total, accumulated(model, batch, posteriors)

    on_both_devices(speech, statistics)
