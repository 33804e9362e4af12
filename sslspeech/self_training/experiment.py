"""The study of what untranscribed speech adds to a recognizer, by each way of using it."""

from collections.abc import Mapping
from typing import Any

from sslspeech.errors import InputError
from sslspeech.recognition.datasets import load_partly_transcribed
from sslspeech.recognition.long_training import in_short_utterances
from sslspeech.recognition.setup import RecognizerSetup, new_pipeline
from sslspeech.runtime.settings import whole_number
from sslspeech.self_training.folds import Fold, beyond_minutes, labeled_share, without_some_audio
from sslspeech.self_training.report import results_of
from sslspeech.self_training.results import SystemResult
from sslspeech.self_training.settings import Comparison
from sslspeech.self_training.study import FoldStudy
from sslspeech.training.results import RunResults


def run(config: Mapping[str, Any]) -> RunResults:
    """Train and score every system on every fold. The first fold's best is saved."""
    setup, data = RecognizerSetup.from_config(config), config["data"]
    comparison, folds = Comparison.of(setup), whole_number("data.folds", data["folds"])
    if data.get("boundaries"):
        raise InputError("data.boundaries is for +experiment=recognize; give its model as start")
    setup.log_engine()
    start = None if config["start"] is None else setup.saved_model("start")
    source, seed = load_partly_transcribed(data), setup.recipe.seed
    source = in_short_utterances(source if start else setup.able_to_write(source), setup.recipe)
    if start:
        pipeline = start.pipeline
    else:
        pipeline = new_pipeline(config["features"], source.corpus, seed, setup.device)
    features = pipeline(source.corpus)
    pipeline = pipeline.fitted(features)

    genders, share = data["labeled_gender"], labeled_share(data)
    conditions: dict[str | None, list[list[SystemResult]]] = {}
    first: FoldStudy | None = None
    for gender in genders if isinstance(genders, list) else [genders]:
        for own in range(seed, seed + folds):
            split = setup.split(source, own)
            spare = beyond_minutes(source.corpus, split)
            split, with_text = without_some_audio(split, source, data, own)
            fold = Fold.of(features, split, share, gender, own, spare)
            if not fold.unlabeled.utterances:
                raise InputError(
                    f"every utterance of {source.description} has a transcript; name more speech "
                    "with data.unlabeled, or use +experiment=recognize"
                )
            study = FoldStudy(
                setup, setup.for_tuning(with_text, fold.development), pipeline, fold, start
            )
            study.run(comparison)
            conditions.setdefault(gender, []).append(study.results)
            first = first or study
    if first is None:
        raise InputError("data.labeled_gender must be f, m, or a list of those")
    return results_of(config["title"], first.source, first.fold, conditions, *first.best)
