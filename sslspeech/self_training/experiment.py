"""The study of what untranscribed speech adds to a recognizer, by each way of using it."""

from collections.abc import Sequence

from sslspeech.errors import InputError
from sslspeech.recognition.datasets import load_partly_transcribed
from sslspeech.recognition.long_training import in_short_utterances
from sslspeech.recognition.setup import RecognizerSetup, new_pipeline
from sslspeech.recognition.vocabulary import without_held_out_text
from sslspeech.self_training.config import SelfTrainingConfig
from sslspeech.self_training.folds import Fold, beyond_minutes, labeled_share, without_some_audio
from sslspeech.self_training.report import results_of
from sslspeech.self_training.results import SystemResult
from sslspeech.self_training.study import FoldStudy
from sslspeech.self_training.systems import Comparison
from sslspeech.training import logs
from sslspeech.training.results import RunResults


def run(config: SelfTrainingConfig) -> RunResults:
    """Train and score every system on every fold. The first fold's best is saved."""
    setup = RecognizerSetup.from_config(config)
    data = config.data
    comparison = Comparison.of(config, setup.recipe)
    setup.log_engine()
    start = None if config.start is None else setup.saved_model("start")
    seed = setup.recipe.seed
    source = load_partly_transcribed(data)
    if not start:
        source = setup.able_to_write(source)
    source = in_short_utterances(source, setup.recipe)
    if start:
        pipeline = start.pipeline
    else:
        pipeline = new_pipeline(config.features, source.corpus, seed, setup.device)
    features = pipeline(source.corpus)
    pipeline = pipeline.fitted(features)

    share = labeled_share(data)
    conditions: dict[str | None, list[list[SystemResult]]] = {}
    first: FoldStudy | None = None
    genders: Sequence[str | None] = data.labeled_gender or [None]
    for gender in genders:
        for number in range(data.folds):
            fold_seed = seed + number
            split = setup.split(source, fold_seed, start)
            spare = beyond_minutes(source.corpus, split)
            split, with_text = without_some_audio(split, source, data, fold_seed)
            fold = Fold.of(features, split, share, gender, fold_seed, spare)
            if not fold.unlabeled.utterances:
                raise InputError(
                    f"every utterance of {source.description} has a transcript; name more speech "
                    "with data.unlabeled, or use +experiment=recognize"
                )
            tuning_source = without_held_out_text(with_text, fold.held_out)
            study = FoldStudy(setup, tuning_source, pipeline, fold, start)
            with logs.scope(gender or ""), logs.scope(logs.fold_name(number)):
                study.run(comparison)
            conditions.setdefault(gender, []).append(study.results)
            first = first or study
    assert first is not None
    model, best = first.best
    fold = first.fold
    sets = {"training": fold.labeled, "development": fold.development, "test": fold.test}
    model = setup.finished(model, first.source, sets, start, learns_text=False)
    return results_of(config.title, first.source, fold, conditions, model, best)
