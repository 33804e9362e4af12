"""A small synthetic corpus in several languages, spoken by espeak-ng, that needs no download."""

from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

from sslspeech.data import espeak
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.errors import InputError
from sslspeech.runtime.cache import cache_folder
from sslspeech.runtime.files import staged
from sslspeech.runtime.progress import track

VERSION = 1  # Part of the cached folder's name: raise it when the corpus changes.
RATE = 16000
VOICES = ("m1", "m2", "m3", "m4", "m5", "m7", "f1", "f2", "f3", "f4", "f5", "m6")
UTTERANCES_PER_VOICE = 24
NOISE_LEVEL = 0.004
TOPICS = ("food", "weather", "travel")
# For each language: words of any topic, then those of each topic. The order of words is random.
WORDS = {
    "en": (
        "we they see want have good small big today now here three seven very never",
        "bread cheese apple sugar milk fish kitchen dinner",
        "rain cloud winter storm sunny cold thunder snow",
        "train ticket road bridge journey ship station map",
    ),
    "es": (
        "nosotros ellos vemos quiero tiene bueno pequeño grande hoy ahora aquí "
        "tres siete muy nunca",
        "pan queso manzana azúcar leche pescado cocina cena",
        "lluvia nube invierno tormenta sol frío trueno nieve",
        "tren billete camino puente viaje barco estación mapa",
    ),
    "ru": (
        "мы они видим хочу имеет хороший малый большой сегодня теперь здесь три семь очень никогда",
        "хлеб сыр яблоко сахар молоко рыба кухня ужин",
        "дождь облако зима буря солнце холод гром снег",
        "поезд билет дорога мост поездка корабль вокзал карта",
    ),
    "cs": (
        "my oni vidíme chci máme dobrý malý velký dnes teď tady tři sedm velmi nikdy",
        "chléb sýr jablko cukr mléko ryba kuchyně večeře",
        "déšť oblak zima bouře slunce chlad hrom sníh",
        "vlak jízdenka silnice most cesta loď nádraží mapa",
    ),
}


def synthetic_corpus(language: str) -> Path:
    """Return the table of a language's synthetic corpus, which is made on first use.

    Its lexicon is `lexicon.txt`, beside the table.
    """
    if language not in WORDS:
        raise InputError(f"data.language must be one of {', '.join(WORDS)}, not {language!r}")
    folder = cache_folder() / "data" / f"synthetic-{VERSION}-{language}"
    if not folder.exists():
        with staged(folder, replacing=False) as draft:
            draft.mkdir()
            _speak_corpus(draft, language)
    return folder / "corpus.csv"


def _speak_corpus(folder: Path, language: str) -> None:
    espeak.restart()
    common, *topical = (group.split() for group in WORDS[language])
    vocabulary = " ".join(WORDS[language]).split()
    lexicon = "".join(f"{w}\t{' '.join(espeak.pronounce(w, language))}\n" for w in vocabulary)
    (folder / "lexicon.txt").write_text(lexicon, encoding="utf-8")

    random = np.random.default_rng(list(WORDS).index(language))
    rows = []
    for voice in track(VOICES, f"Speaking {language}"):
        for number in range(UTTERANCES_PER_VOICE):
            topic = number % len(TOPICS)
            text = " ".join(random.choice(common + 2 * topical[topic], random.integers(3, 8)))
            speed = int(random.integers(140, 190))
            pitch = int(random.integers(35, 65))
            samples, rate = espeak.speak(text, f"{language}+{voice}", speed, pitch)
            samples = np.pad(resample_poly(samples, RATE, rate), (RATE // 5, 0))
            samples = 0.7 * samples + random.normal(0, NOISE_LEVEL, len(samples))
            name = f"{language}-{voice}-{number:02d}.wav"
            soundfile.write(folder / name, samples, RATE)
            rows.append((name, text, voice, voice[0], TOPICS[topic]))
    table = format_csv(("audio", "text", "speaker", "gender", "label"), rows)
    (folder / "corpus.csv").write_text(table, encoding="utf-8")
