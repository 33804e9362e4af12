"""What the stages of one fold share."""

import time
from collections.abc import Sequence
from dataclasses import replace

from sslspeech.data.corpus import Utterance
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.models.acoustic import AcousticModel
from sslspeech.recognition.config import PipelineConfig
from sslspeech.recognition.datasets import SpeechSource
from sslspeech.recognition.division import DividedSpeech
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.selection.hypotheses import Hypothesis
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.recognition.stages.results import StageResults
from sslspeech.recognition.vocabulary import without_held_out_text


class FoldRun:
    """One pass of the pipeline over one division of the speech.

    Attributes:
        source: Has all the text that the saved model may learn.
        tuning_source: The same without what is said in held-out speech.
        speech: The transcribed speech, with the latest stage's alignments.
        saved: The model that the config names as `start`.
        teacher: The one that it names as `teacher`.
        learns_text: The saved model's language models are trained again at the end.
        drafts: Those of the untranscribed speech, if words have been learned from them.
        is_familiar: The untranscribed speech is like the transcribed.
    """

    def __init__(
        self,
        config: PipelineConfig,
        setup: RecognizerSetup,
        divided: DividedSpeech,
        saved: Recognizer | None,
        teacher: Recognizer | None = None,
        started: float | None = None,
    ) -> None:
        self.config, self.setup, self.saved, self.teacher = config, setup, saved, teacher
        self.source, self.pipeline, self.lang, self.fold = divided
        self.tuning_source = without_held_out_text(self.source, self.fold.held_out)
        self.recipe = setup.validated_on(self.fold.development)
        self.transcripts = self.words_of(self.fold.labeled.utterances)
        self.speech = TranscribedSpeech(self.fold.labeled, self.transcripts, self.lang)
        held_out = self.fold.development, self.fold.test
        self.stages = StageResults(*held_out, setup.decoding, started or time.perf_counter())
        self.learns_text = True
        self.drafts: list[Hypothesis] = []
        self.is_familiar = True
        self._plain: Recognizer | None = None

    def words_of(self, utterances: Sequence[Utterance]) -> dict[str, list[str]]:
        """Return the words of each utterance's transcript, by id."""
        return {u.id: self.lang.lexicon.tokenize(u.text or "") for u in utterances}

    def with_drafts(self, source: SpeechSource) -> SpeechSource:
        """Return a source with the words of the `drafts` in its text."""
        drafted = sorted({word for draft in self.drafts for word in draft.words})
        return replace(source, text=source.text._replace(drafted=tuple(drafted)))

    def recognizer_of(self, model: AcousticModel) -> Recognizer:
        """Return a recognizer of `model`, with the language models of the transcribed speech."""
        sentences = list(self.transcripts.values())
        parts = self.tuning_source, self.pipeline, model, self.lang, sentences
        self._plain = self._plain or self.setup.recognizer(*parts)
        return replace(self._plain, acoustic=model.to(self.setup.device))
