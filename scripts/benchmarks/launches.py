"""The operations that a GPU is given for one batch of AN4, from frames to statistics.

Without `--device cuda`, the same code runs on the tests' simulated GPU. The fused kernels are
then counted but not run, which changes no count: nothing that is launched depends on a value.
"""

import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from sslspeech.data.corpora.named import locate
from sslspeech.data.lexicon import read_lexicon
from sslspeech.data.readers import read_speech
from sslspeech.estimation.adaptation import SPEAKERS_AT_ONCE, estimate_fmllr, identity_transforms
from sslspeech.estimation.hmm_statistics import HmmAccumulator
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet, SpeechBatch
from sslspeech.features.mfcc import MFCC
from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs.alignment import Alignment
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.runtime.fused import FusedOperation
from sslspeech.runtime.nested import tensors_in
from sslspeech.runtime.triton_kernel import Kernel

GAUSSIANS_PER_STATE = 8
SIMULATED_MEMORY = 24 << 30
TEST_SUPPORT = Path(__file__).parents[2] / "tests" / "support"


class LaunchCounter(TorchDispatchMode):
    """Counts torch's operations on the device, except views, which launch nothing."""

    def __init__(self, simulation: Any) -> None:
        super().__init__()
        self.simulation, self.count = simulation, 0

    def __torch_dispatch__(
        self, operation: Any, _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        result = operation(*arguments, **(options or {}))
        if self.simulation:
            on_device = self.simulation.busy
        else:
            on_device = any(x.is_cuda for x in tensors_in([arguments, result]))
        self.count += on_device and not operation.is_view
        return result


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    speech = _an4()
    projection = Projection.deltas(speech.features.width, 2)
    hmm = HMM.random(len(speech.lang.phones), projection.dimension, 3, GAUSSIANS_PER_STATE, seed=0)
    batches = list(speech.features)

    def baum_welch(accumulator: HmmAccumulator, batch: SpeechBatch) -> None:
        batch = batch.to(hmm.device).projected(projection)
        accumulator.add(batch.frames, speech.expected(accumulator.model, batch).posteriors)

    def viterbi(accumulator: HmmAccumulator, batch: SpeechBatch) -> None:
        batch = batch.to(hmm.device).projected(projection)
        accumulator.add(batch.frames, speech.align(accumulator.model, batch))

    with _gpu(device) as (gpu, simulation):
        accumulator = HmmAccumulator(HmmScorer(hmm.to(gpu)))

        def most(step: Callable[..., None], chosen: list[SpeechBatch]) -> dict[str, int]:
            counts = [_count(partial(step, accumulator, x), simulation) for x in chosen]
            frames, launches = [x.frames.shape[1] for x in chosen], [x["launches"] for x in counts]
            print(
                f"{step.__name__}: {min(launches)} to {max(launches)} launches, in "
                f"{len(chosen)} batches of utterances of {min(frames)} to {max(frames)} frames"
            )
            return max(counts, key=lambda x: x["launches"])

        baum_welch(accumulator, batches[0])  # The first use checks each kernel.
        viterbi(accumulator, batches[0])
        summing, aligning = most(baum_welch, batches), most(viterbi, batches)
        adapting = _count(_fmllr(hmm, speech, projection), simulation)
        print(f"fMLLR of {SPEAKERS_AT_ONCE} speakers: {adapting['launches']} launches")
        with patch.object(FusedOperation, "is_fused_on", return_value=False):
            print("With the tensor forms,", end=" ")
            unfused = most(baum_welch, batches[:1])
    return {
        "launches_per_batch": summing["launches"],
        "launches_per_fmllr": adapting["launches"],
        "baum_welch": summing,
        "viterbi": aligning,
        "tensor_forms_on_the_shortest_batch": unfused,
        "simulated": bool(simulation),
    }


def _fmllr(hmm: HMM, speech: TranscribedSpeech, projection: Projection) -> Callable[[], object]:
    """Return one whole estimate, from frames to transforms, for two utterances of each speaker."""
    features = next(speech.features.by_speakers(SPEAKERS_AT_ONCE))
    by_speaker = (x.utterances[:2] for x in features.by_speakers(1))
    speech = speech.part({u.id: 1.0 for utterances in by_speaker for u in utterances})
    for u in speech.features.utterances:  # Any alignment gives the same count.
        durations = np.array([[1, 1, features.lengths[u.id] - 2]], np.int32)
        speech.alignments[u.id] = Alignment(np.zeros(1, np.int32), durations, np.zeros(1, np.int32))
    start = identity_transforms(features, hmm)
    return partial(estimate_fmllr, hmm, speech, projection, start)


def _an4() -> TranscribedSpeech:
    corpus = read_speech(locate("an4"))
    assert corpus.lexicon
    lexicon = read_lexicon(corpus.lexicon)
    words = {u.id: lexicon.tokenize(u.text or "") for u in corpus.utterances}
    lang = Lang.for_training(lexicon, {word for said in words.values() for word in said})
    return TranscribedSpeech(FeatureSet(corpus, MFCC()), words, lang)


@contextmanager
def _gpu(device: torch.device) -> Iterator[tuple[torch.device, Any]]:
    """The device, and its simulation if it is not real."""
    if device.type == "cuda":
        yield device, None
        return
    sys.path.append(str(TEST_SUPPORT))
    support = pkgutil.resolve_name("simulated_cuda")
    with (
        support.simulated_cuda(memory=SIMULATED_MEMORY) as simulation,
        patch.object(FusedOperation, "is_fused_on", return_value=True),
        patch.object(Kernel, "__call__", lambda *_: None),
    ):
        yield support.CUDA, simulation


def _count(work: Callable[[], object], simulation: Any) -> dict[str, int]:
    """All launches, those of fused kernels among them and, in simulation, the host's waits."""

    def waits() -> int:
        return int(simulation.reads.total() + simulation.uploads.total()) if simulation else 0

    before = waits()
    with (
        patch.object(Kernel, "__call__", side_effect=Kernel.__call__, autospec=True) as fused,
        LaunchCounter(simulation) as counter,
    ):
        work()
    counts = {"launches": counter.count + fused.call_count, "fused": fused.call_count}
    return counts | ({"waits": waits() - before} if simulation else {})
