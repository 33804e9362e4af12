"""The stages from a flat start to a speaker-adapted model. Each aligns the speech for the next."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

from torch import Tensor

from sslspeech.estimation import adaptation
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.models.acoustic import AcousticModel
from sslspeech.recognition import hmm_design
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.regimes.likelihood import (
    HmmTraining,
    MlltTraining,
    Schedule,
    SpeakerAdaptiveTraining,
    StageHistory,
)
from sslspeech.training.trainers import run_trainer

log = logging.getLogger(__name__)

FLAT_BAUM_WELCH = 0.25  # A flat model has no best path to speak of.
REALIGN_AGAIN_AT = (0.6,)  # Speech that starts out aligned gains little from more.

Curves = Mapping[str, Sequence[float]]


class Stage(NamedTuple):
    """A finished stage, with each training speaker's transform if it is speaker-adapted.

    Attributes:
        curves: For a stage with an objective, F_MMI and F_ML by iteration, where it has them.
    """

    name: str
    model: AcousticModel
    history: StageHistory
    transforms: Tensor | None = None
    curves: Curves = MappingProxyType({})


def train_stages(
    speech: TranscribedSpeech,
    design: HmmDesign,
    trainer: Mapping[str, Any],
    tolerance: float,
    seed: int,
    start: AcousticModel | None = None,
) -> Iterator[Stage]:
    """Train each of the design's stages in turn, and a last one for a context of five phones.

    If `speech` is already aligned by `start`, only the stages that the last model needs are run.
    """
    speech.drop_too_short(design.state_counts(len(speech.lang.phones)))
    frames, summing = speech.features.seconds * 100, float(design.training == "baum_welch")
    names, model = design.stages_for(speech.features), start
    if start:
        names, projection = names[-2 if names[-1] == "sat" else -1 :], start.projection
    else:
        projection = hmm_design.first_projection(speech.features, design)
    transforms: Tensor | None = None
    for name in [*names, *["quinphone"] * (design.context == 5)]:
        gaussians = design.gaussians_for(frames, name == "mono")
        schedule = Schedule(gaussians, summing, tolerance=tolerance, seed=seed)
        if start:
            schedule = replace(schedule, realign_at=REALIGN_AGAIN_AT)
        regime: type[HmmTraining] = HmmTraining
        if model is None:
            hmm = hmm_design.flat_start(speech, projection, design)
            schedule = replace(schedule, baum_welch=max(summing, FLAT_BAUM_WELCH), from_flat=True)
        elif name == "mono":
            hmm = (model.unadapted or model.hmm).copy()
        else:
            if name == "lda":
                projection = hmm_design.discriminant_projection(speech, model.hmm.tree, design)
                regime = MlltTraining if design.mllt else HmmTraining
            elif name == "sat":
                transforms = adaptation.identity_transforms(speech.features, model.hmm)
                transforms = adaptation.estimate_fmllr(model.hmm, speech, projection, transforms)
                regime = SpeakerAdaptiveTraining
            width = 5 if name == "quinphone" else min(3, design.context)
            hmm = hmm_design.tied_start(speech, projection, transforms, design, width)

        module = regime(hmm, speech, projection, schedule, transforms)
        run_trainer(trainer, module, name)
        projection, transforms = module.projection, module.transforms
        if model is not None and name == "quinphone":
            model = replace(model, rescorer=hmm)
        else:
            model = AcousticModel(projection, hmm, model.hmm if model and name == "sat" else None)
        sizes = f"{hmm.tree.pdfs} states, {hmm.mixtures.gaussians.count} Gaussians"
        log.info("%s: %s; %s", name, sizes, module.history.describe())
        yield Stage(name, model, module.history, transforms)
