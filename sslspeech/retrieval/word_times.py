"""The times of a corpus's written words, for an index that has no recognizer to align them."""

import logging
from dataclasses import replace

from sslspeech.alignment.auto.aligner import AutoAligner
from sslspeech.alignment.auto.synthesis import FILTERBANK
from sslspeech.alignment.forced import align_texts
from sslspeech.alignment.transcript import written_texts
from sslspeech.alignment.vocabulary import lang_of_corpus
from sslspeech.data.corpus import Corpus
from sslspeech.errors import InputError
from sslspeech.features.batches import FeatureSet
from sslspeech.retrieval.concordance import TimedWord
from sslspeech.runtime.progress import quiet

log = logging.getLogger(__name__)


def aligned_words(corpus: Corpus) -> dict[str, list[TimedWord]]:
    """Return, by id, the words of the transcripts and drafts that have no tier of timed words.

    They are timed as `align auto --exact` does. An utterance that it cannot align is left out.
    """
    written = (replace(u, text=u.text or u.draft) for u in corpus.utterances)
    if not (untimed := [u for u in written if u.text and not u.words]):
        return {}
    corpus = Corpus(corpus.path, untimed)
    try:
        with quiet("sslspeech.data.corpus", "sslspeech.data.lexicon"):
            lang, _ = lang_of_corpus(corpus, None)
            features = FeatureSet(corpus, FILTERBANK, "none")
            texts = written_texts(features.utterances, lang.lexicon)
            aligned = align_texts(AutoAligner.of(features, lang), features, texts, lang, exact=True)
    except InputError as error:
        log.warning("the words' times are only estimated from their lengths, because %s", error)
        return {}
    return {name: [(x.text, x.start, x.end) for x in u.written] for name, u in aligned.items()}
