"""Fine-tuning a recognizer's encoder: first on its transcripts, and then on a teacher's too."""

import logging
import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from sslspeech.data.corpus import Utterance
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.encoders.components import normalized
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.features.settings import FeaturesConfig
from sslspeech.fine_tuning.batches import TrainingSpeech, encode_utterances
from sslspeech.fine_tuning.config import Augmentation, FineTuning
from sslspeech.fine_tuning.frozen_states import FrozenStates
from sslspeech.fine_tuning.regime import EncoderTraining
from sslspeech.fine_tuning.tunable import TunableEncoder
from sslspeech.models.scorers import GaussianScorer, WeightedSum
from sslspeech.models.tuned_encoder import StateHead, TunedEncoder
from sslspeech.recognition.model import Recognizer
from sslspeech.runtime import ranks
from sslspeech.training.checkpoints import cached_decoding
from sslspeech.training.trainers import run_trainer

log = logging.getLogger(__name__)

TOP_DEPTH = 2 / 3  # Of the encoder's layers, those up to this share are kept by default.
STEPS_SHARE_AGAIN = 0.5
STANDARDIZING_UTTERANCES = 64
LARGE_WIDTH = 1024  # From which a GPU computes each layer twice, to save memory.


@dataclass(frozen=True)
class FineTuningRecipe:
    """Trains `TunedEncoder`s for a recognizer's tied states.

    Attributes:
        features: The `features` config, which names the encoder.
        trainer: Arguments of `lightning.Trainer`.
        objective: Unless it is `mle`, the loss includes MMI.
        former: An encoder that was tuned before the corpus grew. Its layers need fewer steps.
    """

    settings: FineTuning
    features: FeaturesConfig
    trainer: Mapping[str, Any]
    objective: Objective
    seed: int
    former: TunedEncoder | None = None

    def train(
        self,
        start: Recognizer,
        kinds: Sequence[TrainingSpeech],
        development: FeatureSet,
        seed: int,
        stage: str,
    ) -> tuple[TunedEncoder, dict[str, list[float]]]:
        """Return the encoder, and its history by epoch. One that `start` has is trained further."""
        device = start.acoustic.hmm.device
        model = self._tunable(start, kinds[0]).to(device)
        is_large = device.type == "cuda" and len(model.head.mean) >= LARGE_WIDTH
        asked = self.settings.checkpointing
        model.checkpointing = is_large if asked is None else asked
        trainer = {"num_sanity_val_steps": 0, "inference_mode": False, **self.trainer}
        if "precision" not in trainer:
            trainer["precision"] = fastest_precision(device)
        steps = self.settings.steps_for(kinds[0].speech.features.seconds)
        if self.former and not self.settings.steps:
            steps = math.ceil(STEPS_SHARE_AGAIN * steps)
        module = EncoderTraining(
            model,
            start,
            kinds,
            development,
            self.settings,
            self.objective,
            steps,
            trainer["max_epochs"],
            seed,
        )
        run_trainer(trainer, module, stage)
        # Ranks on different processors may round differently, and must go on with one model.
        module.restore(ranks.on_rank_zero(module.cpu().state))
        return model.as_scorer().to(device), module.history

    def with_encoder(
        self, recognizer: Recognizer, encoder: TunedEncoder, gaussian_weight: float
    ) -> Recognizer:
        """Return the recognizer with the encoder beside its Gaussians, in place of any network."""
        terms = (gaussian_weight, GaussianScorer()), (self.settings.encoder_weight, encoder)
        acoustic = replace(recognizer.acoustic, scorer=WeightedSum(*terms), rescorer=None)
        return replace(recognizer, acoustic=acoustic)

    def _tunable(self, start: Recognizer, labeled: TrainingSpeech) -> TunableEncoder:
        settings, features = self.settings, labeled.speech.features
        tuned = start.acoustic.part(TunedEncoder)
        if layers := tuned or self.former:  # With other tied states, only the head starts anew.
            front_end = layers.front_end
        else:
            front_end = pretrained_front_end(self.features, settings, features)
        top = front_end.encoder.layers[-1]
        frozen_layers = settings.frozen_of(top)
        log.info("tuning layers %d to %d of %s", frozen_layers + 1, top, front_end.encoder.model)
        frozen = FrozenStates(front_end, frozen_layers, start.acoustic.hmm.device)
        sample = sample_states(labeled.utterances, features, frozen)
        tree = start.acoustic.hmm.tree
        head = deepcopy(tuned.head).cpu() if tuned else StateHead(sample[0].shape[1], tree.pdfs)
        model = TunableEncoder(
            front_end, head, frozen_layers, settings.rank, settings.dropout, self.seed
        )
        if not tuned:
            standardize(model, sample)
            counts = np.ones(tree.pdfs)
            for alignment in labeled.speech.alignments.values():
                counts += np.bincount(alignment.labels(tree) // 2, minlength=tree.pdfs)
            head.log_priors.copy_(torch.from_numpy(np.log(counts / counts.sum())))
        return model


def pretrained_front_end(
    config: FeaturesConfig, settings: FineTuning, features: FeatureSet
) -> EncoderFrontEnd:
    """Return the encoder of the `features` config, at the frame rate of the Gaussians' features."""
    encoder = load_encoder(
        str(config.model), [settings.layer] if settings.layer else [], [TOP_DEPTH]
    )
    hop = 1 / features.front_end.frame_rate
    return EncoderFrontEnd(encoder, config.sample_rate, hop, config.chunk_seconds)


def sample_states(
    utterances: Sequence[Utterance], features: FeatureSet, frozen: FrozenStates
) -> list[torch.Tensor]:
    """Return the frozen layers' states for the chunks of a few of these utterances."""
    few = utterances[:: 1 + len(utterances) // STANDARDIZING_UTTERANCES]
    encoded = encode_utterances(few, features, frozen, Augmentation(), [[0]] * len(few))
    return [chunk for utterance in encoded for chunk in utterance.states]


def taught_by(teacher: Recognizer, untranscribed: FeatureSet, alpha: float) -> TrainingSpeech:
    """Recognize speech with the whole decoder, and align those words with the Gaussians."""

    def decode() -> dict[str, tuple[list[str], list[float]]]:
        paths = {u.id: x.best_path() for u, x in teacher.decoder()(untranscribed) if not x.partial}
        return {
            name: ([word.text for word in path], [word.confidence for word in path])
            for name, path in paths.items()
        }

    decoded = cached_decoding(teacher, untranscribed, "words and confidences", decode)
    grammar = teacher.decoder().grammar
    transcripts = {name: grammar.transcript(words) for name, (words, _) in decoded.items()}
    speech = TranscribedSpeech(untranscribed, transcripts, teacher.lang)
    speech = speech.part(dict.fromkeys(transcripts, 1.0))
    align_adapted(teacher.acoustic, speech)
    return TrainingSpeech(speech, alpha, {name: sure for name, (_, sure) in decoded.items()})


def fastest_precision(device: torch.device) -> str:
    """Return Lightning's name for mixed precision, unless the device would only emulate it."""
    if device.type == "cuda":
        return "bf16-mixed" if torch.cuda.get_device_capability(device) >= (8, 0) else "16-mixed"
    has_bfloat = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return "bf16-mixed" if has_bfloat else "32-true"


@torch.no_grad()
def standardize(model: TunableEncoder, sample: Sequence[torch.Tensor]) -> None:
    """Set the head's mean and scale from the untuned states of a sample of chunks."""
    states = torch.cat([normalized(model.encoded([chunk])[0], 1) for chunk in sample])
    model.head.mean.copy_(states.mean(0))
    model.head.scale.copy_(1 / states.std(0).clamp(min=1e-3))
