"""A page of the most doubtful stretches of an alignment, to listen to and to look at."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import jinja2
import numpy as np
from matplotlib.image import imsave
from scipy.signal import spectrogram

from sslspeech.alignment.results import AlignedUtterance, Mismatch
from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.evaluation.clips import HIGHEST_RATE, Clip
from sslspeech.evaluation.report import clock
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.g2p.guessing import Entries

MOST_SENTENCES = 50  # On the page.
MOST_MISMATCHES = 25  # On the page.
LONGEST_SHOWN = 15.0  # Seconds of one stretch.
CONTEXT = 1.5  # Seconds that are shown on either side of a mismatch.
DECIBELS = 60  # The range of a spectrogram's greys.


@dataclass(frozen=True)
class Excerpt:
    """A stretch of a recording, with its sound and its spectrogram as data URIs if it has audio."""

    aligned: AlignedUtterance
    item: Word | Mismatch
    start: float
    end: float
    audio: str = ""
    image: str = ""

    @classmethod
    def of(
        cls, utterance: Utterance, aligned: AlignedUtterance, item: Word | Mismatch
    ) -> "Excerpt":
        """Return the excerpt that shows a sentence or a mismatch.

        Of a long sentence it shows the part around the least confident word.
        """
        margin = CONTEXT if isinstance(item, Mismatch) else 0.0
        start, end = max(0.0, item.start - margin), item.end + margin
        if isinstance(item, Word) and end - start > LONGEST_SHOWN:
            inside = (x for x in aligned.words if start <= x.start < end)
            middle = min(inside, key=lambda x: x.confidence).start
            start = max(start, min(middle - LONGEST_SHOWN / 2, end - LONGEST_SHOWN))
        end = min(end, start + LONGEST_SHOWN)
        if utterance.is_precomputed:
            return cls(aligned, item, start, end)
        rate, duration = audio_info(utterance.audio)
        rate = min(rate, HIGHEST_RATE)
        end = min(end, duration)
        samples = read_audio(utterance.audio, rate, utterance.channel, start, end).numpy()
        sound = Clip.of([(utterance, start, end)]).audio
        return cls(aligned, item, start, end, sound, _spectrogram(samples, rate))

    def boxes(self, items: Sequence[Word]) -> list[tuple[Word, float, float]]:
        """Return the `items` that this excerpt shows, each with its start and length in it."""
        spans = ((x, max(x.start, self.start), min(x.end, self.end)) for x in items)
        return [(x, start - self.start, end - start) for x, start, end in spans if start < end]


def alignment_page(corpus: Corpus, aligned: Sequence[AlignedUtterance], guesses: Entries) -> str:
    """Return an HTML page of the longest mismatches, and then the least confident sentences.

    All text is escaped.
    """
    sources = {utterance.id: utterance for utterance in corpus.utterances}
    sentences = [(u, x) for u in aligned for x in u.sentences]
    sentences.sort(key=lambda pair: pair[1].confidence)
    mismatches = [(u, x) for u in aligned for x in u.mismatches]
    mismatches.sort(key=lambda pair: (pair[1].start - pair[1].end, -len(pair[1].text)))
    loader = jinja2.PackageLoader("sslspeech.alignment", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["clock"] = clock
    return environment.get_template("report.html.j2").render(
        corpus=corpus,
        guesses=guesses,
        counts={"sentences": len(sentences), "mismatches": len(mismatches)},
        sentences=[Excerpt.of(sources[u.id], u, x) for u, x in sentences[:MOST_SENTENCES]],
        mismatches=[Excerpt.of(sources[u.id], u, x) for u, x in mismatches[:MOST_MISMATCHES]],
    )


def _spectrogram(samples: np.ndarray, rate: int) -> str:
    """Return a wide-band spectrogram, such as phoneticians read, as a data URI."""
    window, hop = rate // 125, rate // 250
    emphasized = np.pad(np.diff(samples, prepend=0), (window // 2, window))
    power = spectrogram(emphasized, rate, "hann", window, window - hop, 2 * window)[2]
    levels = 10 * np.log10(power + 1e-20)
    content = io.BytesIO()
    imsave(content, levels, levels.max() - DECIBELS, cmap="Greys", origin="lower", format="jpeg")
    return "data:image/jpeg;base64," + base64.b64encode(content.getvalue()).decode()
