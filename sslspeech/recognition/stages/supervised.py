"""The stages that learn from transcripts alone, each begun from the best before it."""

from dataclasses import replace

from sslspeech.estimation.adaptation import align_adapted
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.stages.gaussians import Stage
from sslspeech.recognition.stages.network import with_network
from sslspeech.recognition.stages.objective import AlignedSpeech, refine
from sslspeech.recognition.stages.results import StageResult
from sslspeech.recognition.stages.run import FoldRun

LARGEST_SIZE = 16


def train_gaussians(run: FoldRun) -> str:
    """Add the design's stages, the last at other sizes, and perturbed copies. Describe the best."""
    recipe, sizes = starting_recipe(run), {}

    def sized(size: float) -> RecognizerRecipe:
        return replace(recipe, design=replace(recipe.design, size=size * recipe.design.size))

    def add(stage: Stage, size: float = 1) -> None:
        name = stage.name if size == 1 else f"{stage.name}, size {size:g}"
        sizes[name] = stage.name, size
        _add(run, stage._replace(name=name))

    stages = recipe.stages(run.speech)
    # An encoder needs only the last stage's trees, so the others are not worth decoding.
    for last in list(stages)[-1:] if run.config.fine_tune else stages:
        add(last)
    others = list(run.config.study.sizes) if run.fold.development.utterances else []
    for size in others:  # The list grows for as long as its largest is the best.
        aligned = run.speech.part(dict.fromkeys(run.speech.alignments, 1.0))
        for stage in sized(size).stages(aligned, last.model):
            add(stage, size)
        largest = max(others)
        is_largest_best = sizes[run.stages.best().name][1] == largest
        if size == others[-1] and is_largest_best and 1 < largest < LARGEST_SIZE:
            others.append(2 * largest)
    if recipe.perturbs(run.speech):
        best = run.stages.best()
        size = sizes[best.name][1]
        stage, run.speech = sized(size).perturbed(run.speech, best.recognizer.acoustic)
        add(stage, size)
    return "{}, size {:g}".format(*sizes[run.stages.best().name])


def maximize_objective(run: FoldRun) -> None:
    """Add the best Gaussians so far, trained further by the configured objective."""
    start = run.stages.best().recognizer
    transforms = align_adapted(start.acoustic, run.speech)
    _add(run, refine(run.recipe, AlignedSpeech(start, run.speech, transforms), set()))


def train_network(run: FoldRun) -> None:
    """Add the best Gaussians so far, with a network that is trained on their alignments."""
    model = run.stages.best().recognizer.acoustic
    transforms = align_adapted(model, run.speech)
    model = with_network(starting_recipe(run), model, run.speech, transforms, {})
    run.stages.add(StageResult("network", run.recognizer_of(model)))


def starting_recipe(run: FoldRun) -> RecognizerRecipe:
    """Return the recipe with `study.start_epochs`, since a flat start needs more iterations."""
    if not (epochs := run.config.study.start_epochs):
        return run.recipe
    return replace(run.recipe, trainer={**run.recipe.trainer, "max_epochs": epochs})


def _add(run: FoldRun, stage: Stage) -> None:
    run.stages.add(
        StageResult(stage.name, run.recognizer_of(stage.model), stage.history, stage.curves)
    )
