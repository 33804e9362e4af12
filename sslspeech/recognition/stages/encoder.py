"""The stage that trains a head on a pretrained encoder, and perhaps that encoder's top layers."""

import logging
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import torch

from sslspeech import migrations
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.encoders.components import normalized
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.models.scorers import GaussianScorer, WeightedSum
from sslspeech.models.tuned_encoder import StateHead, TunedEncoder
from sslspeech.recognition import scoring
from sslspeech.recognition.encoder_choice import scorer_front_end
from sslspeech.recognition.fine_tuning_config import AGAIN, IN_A_ROUND, FineTuning
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.stages.gaussians import Curves
from sslspeech.recognition.stages.network import aligned_development
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.recognition.training.batches import Batches, TrainingPlan
from sslspeech.recognition.training.development import DevelopmentErrors
from sslspeech.recognition.training.encoder_batches import EncoderBatches, EncoderFeed
from sslspeech.recognition.training.fitting import fit_network, new_regime
from sslspeech.recognition.training.regime import ScorerTraining
from sslspeech.recognition.training.tunable import Noise, TunableEncoder
from sslspeech.runtime import ranks
from sslspeech.runtime.user_classes import UserClass

log = logging.getLogger(__name__)

HEAD_CHANNELS = 384  # Of the convolutional head.
CONVOLUTIONAL_RATE = 1.5e-3
# The tuned layers' peak learning rate is this over their width: 4e-4 for whisper-base.
RATE_TIMES_WIDTH = 0.2048
LOW_RANK_RATE_FACTOR = 5
LINEAR_HEAD_RATE_FACTOR = 10
WEIGHT_DECAY = 0.01
STANDARDIZING_UTTERANCES = 64


def with_encoder(
    run: FoldRun,
    start: Recognizer,
    speech: TranscribedSpeech,
    stage: str,
    recognized: Mapping[str, Sequence[float]] | None = None,
) -> tuple[Recognizer, Curves]:
    """Return `start` with an encoder that is trained on aligned speech, and its history by epoch.

    An encoder that `start` has is trained further.

    Args:
        recognized: In a round, the confidences of the machine transcripts' words, by utterance id.
    """
    config, device = run.config, run.setup.device
    if run.transcripts.keys().isdisjoint(speech.alignments):
        raise run.source.corpus.nothing_usable("transcribed speech")
    tuned = start.acoustic.part(TunedEncoder)
    # With other tied states than a saved model's, only the head starts anew.
    former = tuned or (run.saved and run.saved.acoustic.part(TunedEncoder))
    front_end = former.front_end if former else scorer_front_end(config, run.pipeline, device)
    front_end.encoder.device = device
    assert config.fine_tune is not None
    settings = config.fine_tune.suited_to(front_end.encoder.width, device)
    # An encoder that is trained further must not meet the batches of its first training again.
    seed = 2 * config.seed + bool(tuned)

    # α = 0 takes as many steps as any other, so that α changes nothing but a weight.
    seconds, share = run.fold.labeled.seconds, AGAIN if former else 1.0
    if recognized is not None:
        seconds, share = seconds + run.fold.unlabeled.seconds, IN_A_ROUND
    steps = settings.steps_for(seconds, ranks.world().size, share)
    rank_seconds = settings.rank_seconds(ranks.world().size)
    objective, order = config.objective.objective, settings.denominator_order
    plan = TrainingPlan(rank_seconds, steps, config.alpha, objective, order)
    aligned = start.acoustic, speech, None, recognized or {}, plan
    network, feed = new_network(front_end, settings, Batches(*aligned), tuned, config.seed)
    training = EncoderBatches(feed, *aligned)
    held_out = aligned_development(start.acoustic, run.recipe.development, start.lang)
    development = EncoderBatches(feed, *held_out, {}, plan) if held_out else None

    module = new_regime(
        config.regime or UserClass(ScorerTraining),
        network,
        training,
        development,
        learning_rate=set_rates(network, settings),
        weight_decay=WEIGHT_DECAY,
        scale=settings.acoustic_scale,
        cross_entropy=settings.cross_entropy,
        seed=seed,
    )
    start = replace(start, decoding=run.stages.decoding.usual(start))
    watched = [development] if development else []
    callbacks = [DevelopmentErrors(start, network, x, settings.encoder_weight) for x in watched]
    trainer = {"precision": fastest_precision(device), **config.trainer_arguments()}
    naming = training, network, steps, trainer["max_epochs"], seed
    log.info("%s: %d steps", stage, steps)
    history = fit_network(
        module,
        network,
        training,
        trainer,
        stage,
        partial(migrations.encoder_step, *naming),
        callbacks,
    )
    return _beside_gaussians(run, start, network.cpu().as_scorer().to(device), settings), history


def new_network(
    front_end: EncoderFrontEnd,
    settings: FineTuning,
    speech: Batches,
    tuned: TunedEncoder | None,
    seed: int,
) -> tuple[TunableEncoder, EncoderFeed]:
    """Return the network to train on `speech`, with `tuned`'s head if any, and its feed."""
    encoder = front_end.encoder
    top, count = encoder.layers[-1], len(encoder.layers)
    frozen_layers = settings.frozen_of(top)
    trained = (
        f"layers {frozen_layers + 1} to {top}"
        if frozen_layers < top
        else f"a head on layers {encoder.layers}"
    )
    log.info("training %s of %s", trained, encoder.model)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        channels = HEAD_CHANNELS if settings.head == "convolutional" else 0
        head = StateHead(count * encoder.width, speech.states, count, channels)
    head = deepcopy(tuned.head).cpu() if tuned else head
    noise = Noise(settings.time_mask, settings.channel_mask, settings.dropout)
    network = TunableEncoder(front_end, head, frozen_layers, settings.rank, noise, seed)
    network.checkpointing = bool(settings.checkpointing)
    speeds = tuple(filter(None, settings.speeds))
    feed = EncoderFeed(network.frozen, not network.is_tuned, encoder.device.type != "cpu", speeds)
    if not tuned:
        _standardize(network.to(encoder.device).eval(), feed, speech)
        head.log_priors.copy_(speech.log_priors)
    return network, feed


def fastest_precision(device: torch.device) -> str:
    """Return Lightning's name for mixed precision, unless the device would only emulate it."""
    if device.type == "cuda":
        return "bf16-mixed" if torch.cuda.get_device_capability(device) >= (8, 0) else "16-mixed"
    has_bfloat = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return "bf16-mixed" if has_bfloat else "32-true"


@torch.no_grad()
def _standardize(network: TunableEncoder, feed: EncoderFeed, speech: Batches) -> None:
    """Set the head's mean and scale from the untuned states of a few utterances."""
    head, lengths = network.head, speech.speech.features.lengths
    few = speech.utterances[:: 1 + len(speech.utterances) // STANDARDIZING_UTTERANCES]
    sample = feed(few, [lengths[u.id] for u in few]).mapped(lambda x: x.to(head.mean.device))
    chunks = replace(sample, counts=[1] * len(sample.sizes))
    each = (network.encoded(chunks[at : at + 1])[0][0] for at in range(len(sample.sizes)))
    states = torch.cat([normalized(own, head.layers) for own in each])
    head.mean.copy_(states.mean(0))
    head.scale.copy_(1 / states.std(0).clamp(min=1e-3))


def set_rates(network: TunableEncoder, settings: FineTuning) -> float:
    """Set the tuned layers' learning rate, and return the head's."""
    if not network.is_tuned:
        return CONVOLUTIONAL_RATE if settings.learning_rate is None else settings.learning_rate
    factor = LOW_RANK_RATE_FACTOR if settings.rank else 1
    usual = factor * RATE_TIMES_WIDTH / network.front_end.encoder.width
    rate = usual if settings.learning_rate is None else settings.learning_rate
    if network.head.channels:
        network.layer_rate = rate / CONVOLUTIONAL_RATE
        return CONVOLUTIONAL_RATE
    network.layer_rate = factor / LINEAR_HEAD_RATE_FACTOR
    return rate / network.layer_rate


def _beside_gaussians(
    run: FoldRun, start: Recognizer, encoder: TunedEncoder, settings: FineTuning
) -> Recognizer:
    """Return `start` with the encoder in place of any network, and the Gaussians' best weight."""

    def mixed(gaussian_weight: float) -> Recognizer:
        terms = (gaussian_weight, GaussianScorer()), (settings.encoder_weight, encoder)
        acoustic = replace(start.acoustic, scorer=WeightedSum(*terms), rescorer=None)
        return replace(start, acoustic=acoustic)

    weights, development = settings.gaussian_weights, run.fold.development
    # Beside a convolutional head, the Gaussians only added errors.
    weight = weights[0 if encoder.head.channels else len(weights) // 2]
    if development.utterances and len(weights) > 1:
        scored = {x: scoring.recognize(mixed(x), development) for x in weights}
        least = min(scored, key=lambda x: scored[x].cost)
        weight = least if scored[weight].is_clearly_worse_than(scored[least]) else weight
    log.info("the Gaussians get a weight of %g", weight)
    return mixed(weight)
