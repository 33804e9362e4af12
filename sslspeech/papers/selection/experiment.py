"""Self-training with further systems: other selections, other objectives, and more transcripts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sslspeech.papers.selection.report import SECOND_ITERATION, add_claims
from sslspeech.papers.selection.systems import Variant, variants
from sslspeech.recognition import pipeline
from sslspeech.recognition.config import PipelineConfig
from sslspeech.recognition.division import DividedSpeech
from sslspeech.recognition.selection.to_transcribe import worth_transcribing
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.recognition.stages import rounds
from sslspeech.recognition.stages.results import StageResult
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.training.results import RunResults


def run(config: PipelineConfig) -> RunResults:
    """Run the pipeline, and train the systems of `study` from each fold's supervised start."""
    others = variants(config, RecognizerSetup.from_config(config).recipe)

    def compare(fold_run: FoldRun, plain: StageResult) -> None:
        # Without development speech nothing can be compared, and the last round is saved.
        for variant in others if fold_run.fold.development.utterances else []:
            system = rounds.System.of(fold_run, *variant)
            if all(result.name != system.name for result in fold_run.stages.candidates):
                # The drafts do not depend on the selection, so all systems share one decoding.
                drafting = replace(rounds.configured_system(fold_run), guide=False)
                drafts = rounds.first_drafts(fold_run, drafting, plain)
                rounds.take_rounds(fold_run, system, plain, drafts, configured=False)
        if config.study.second_iteration and others and fold_run.fold.development.utterances:
            _select_again(fold_run, others)
        if config.study.to_transcribe and fold_run.fold.hidden:
            _transcribe_further(fold_run, config.study.to_transcribe)

    conditions = pipeline.train_folds(config, compare)
    results = pipeline.results_of(conditions)
    for gender, fold_runs in conditions.items():
        add_claims(results, [x.stages.candidates for x in fold_runs], gender)
    return results


def _select_again(run: FoldRun, first_iteration: Sequence[Variant]) -> None:
    """Add collective selection's systems once more, taught by the one at its cutoff."""
    teacher = next(result for result in run.stages.results if result.name == "collective")
    systems = [rounds.System.of(run, *variant) for variant in first_iteration]
    systems = [system for system in systems if system.method == "collective"]
    drafts = rounds.first_drafts(run, systems[0], teacher)
    for system in systems:
        name = system.name.replace("collective", SECOND_ITERATION)
        again = replace(system, name=name, method=SECOND_ITERATION)
        rounds.take_rounds(run, again, teacher, drafts, configured=False)


def _transcribe_further(run: FoldRun, minutes: float) -> None:
    """Add supervised systems with more minutes, random or from `worth_transcribing`."""
    fold, start = run.fold, run.stages.candidates[0].recognizer
    hidden = fold.unlabeled.subset(fold.hidden)
    seconds = {u.id: hidden.lengths[u.id] / hidden.front_end.frame_rate for u in hidden.utterances}
    picked = [draft.id for draft in worth_transcribing(start.decode(hidden), start.unit, minutes)]
    shuffled = np.random.default_rng(run.config.seed).permutation(sorted(seconds))
    drawn = shuffled[np.cumsum([seconds[x] for x in shuffled]) <= 60 * minutes].tolist()
    for kind, names in (("random", set(drawn)), ("picked", set(picked))):
        labeled = [*fold.labeled.utterances, *(u for u in fold.hidden if u.id in names)]
        larger = replace(fold, labeled=fold.unlabeled.subset(labeled))
        divided = DividedSpeech(run.source, run.pipeline, run.lang, larger)
        result = pipeline.train_supervised(FoldRun(run.config, run.setup, divided, None))
        name, share = f"{minutes:g} more minutes, {kind}", len(names) / len(seconds)
        run.stages.results.append(replace(result, name=name, share=share, saw_hidden=True))
