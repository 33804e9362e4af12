"""The upper bounds of self-training: the same system, with the hidden transcripts revealed."""

from dataclasses import replace

from sslspeech.estimation.adaptation import align_adapted
from sslspeech.recognition import pseudo_labels
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.stages.network import with_network
from sslspeech.recognition.stages.results import BOUND, BOUND_WITH_TEXT, StageResult
from sslspeech.recognition.stages.run import FoldRun


def add_bounds(run: FoldRun, start: Recognizer) -> None:
    """Add the models that maximum likelihood gives with all transcripts. They are never saved."""
    recipe, device, fold = run.recipe, run.setup.device, run.fold
    words = {**run.transcripts, **run.words_of(fold.hidden)}
    features = fold.unlabeled.subset([*fold.labeled.utterances, *fold.hidden])
    speech, _ = pseudo_labels.align(start.decoder(), features, words, [])
    *_, stage = recipe.stages(speech, start.acoustic)
    align_adapted(stage.model.to(device), speech)  # The start's alignments would hold it back.
    *_, stage = recipe.stages(speech, stage.model)
    model = stage.model.to(device)
    if recipe.design.has_network:
        model = with_network(recipe, model, speech, stage.transforms, {})
    bound = StageResult(BOUND, replace(start, acoustic=model), share=1.0, saw_hidden=True)
    run.stages.add(bound)
    if model.is_mixed and any(result.alone for result in run.stages.results):
        run.stages.add_alone(bound)
    if not run.source.lm:
        parts = run.tuning_source, run.pipeline, model, run.lang, list(words.values())
        recognizer = run.setup.recognizer(*parts)
        run.stages.add(replace(bound, name=BOUND_WITH_TEXT, recognizer=recognizer))
