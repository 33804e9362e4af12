"""Taking a saved recognizer up again, perhaps on a corpus that has grown since."""

from sslspeech.recognition.stages.results import StageResult
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.recognition.vocabulary import with_former_words

START = "start"


def take_up(run: FoldRun, name: str = START) -> bool:
    """Add the saved model as a stage, and then again with any new words of the transcripts.

    Returns:
        Whether its Gaussians can serve, which they cannot if the transcripts have new phones.
    """
    saved, setup, fold, stages = run.saved, run.setup, run.fold, run.stages
    assert saved is not None
    fair = setup.fit_to_score(saved, run.tuning_source, fold.labeled.utterances, fold.held_out)
    start = setup.with_asked_vocabulary(fair, list(run.transcripts.values()), run.tuning_source)
    stages.decoding = setup.starting_from(start).decoding
    stages.add(StageResult(name, start, note="the saved model"))
    if run.config.fine_tune:
        run.source = with_former_words(run.source, saved, [])
        run.tuning_source = with_former_words(run.tuning_source, saved, fold.held_out)
    if run.lang is saved.lang:
        run.learns_text &= fair is not saved
        return True
    stages.decoding = setup.decoding
    stages.only_reported = 1  # It lacks the new words.
    if run.lang.phones != saved.lang.phones:
        return False
    stages.add(StageResult(f"{name}, with the new words", run.recognizer_of(saved.acoustic)))
    return True
