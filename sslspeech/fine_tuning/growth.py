"""Taking a saved recognizer up again, on a corpus that has grown since."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from sslspeech.data.corpus import Utterance
from sslspeech.errors import name_some
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.recognition.datasets import SpeechSource
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import prepare_lang

log = logging.getLogger(__name__)


def grown_lang(saved: Recognizer, source: SpeechSource, training: Sequence[Utterance]) -> Lang:
    """Return the saved lexicon and phones, with any new words and phones of the transcripts.

    It is the saved object itself if nothing is new, and has the saved phones if no phone is.
    """
    lexicon = saved.lang.lexicon
    words = {word for u in training for word in lexicon.spoken_words(u.text or "")}
    words = {word for word in words if not lexicon.is_unspelled_number(word)}
    if source.lm or not (new_words := words - saved.known_words):
        return saved.lang
    if not source.lexicon.spelled:  # The config names a lexicon, which may have grown too.
        lexicon = lexicon.extended(source.lexicon)
    grown = prepare_lang(replace(source, lexicon=lexicon), training)
    lexicon = replace(grown.lexicon, entries={**lexicon.entries, **grown.lexicon.entries})
    new_phones = sorted(set(grown.phones) - set(saved.lang.phones))
    phones = f", and the phones {name_some(new_phones)}" if new_phones else ""
    log.info("new since the start: %d word(s)%s", len(new_words), phones)
    return Lang(lexicon, grown.phones if new_phones else saved.lang.phones)
