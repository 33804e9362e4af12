"""Made-up words in many languages and voices, spoken by espeak-ng, with their phones' times."""

from contextlib import suppress
from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
import torch

from sslspeech.data import espeak, ipa
from sslspeech.data.corpus import Segment
from sslspeech.data.phonology import FEATURES
from sslspeech.data.resampling import resample
from sslspeech.errors import InputError
from sslspeech.features.mfcc import Filterbank
from sslspeech.runtime.progress import track

FILTERBANK = Filterbank(window=0.02, bands=40)
# These read made-up words in Latin letters.
LANGUAGES = """af az ca cs cy da de en en-us es et eu fi fr haw hr hu id is it ku lt lv mi mt nb nl
    om pl pt pt-br qu ro sk sl sq sv sw tn tr uz""".split()  # noqa: SIM905
# These have other scripts, so they read numbers.
COUNTING_LANGUAGES = ("am", "ar", "bn", "el", "fa", "hi", "hy", "ka", "ko", "ru", "ta", "uk")
COUNTING_SHARE = 0.2
# The variants that have no echo, in which a stop's closure is silent.
VOICES = """Alex Andrea Andy Annie AnxiousAndy Denis Gene Gene2 Jacky Mario Michael Mike Nguyen Reed
    Tweaky adam anika antonio aunty belinda benjamin boris caleb croak david ed edward edward2 f1
    grandma grandpa gustave ian iven iven2 iven3 iven4 john kaukovalta klatt klatt2 klatt3 klatt4
    klatt5 klatt6 m1 m3 m4 m5 m6 m7 m8 marcelo max mike2 norbert paul pedro quincy rob robert sandro
    shelby steph steph2 steph3 travis victor zac""".split()  # noqa: SIM905
CONSONANTS = (*3 * "ptkbdgmnslr", *2 * "hwy", *"fvzjcx", "sh", "ch", "ng", "ny", "ts")
LEAD = 0.5  # Seconds of silence before the speech.
AUDIBLE = 1e-3  # The least amplitude that is not silence.
SHORTEST_PHONE = 0.005  # Seconds.
LONGEST_CLOSURE = 0.15  # Seconds. A longer silence before a stop is a pause.
FIRST_CLOSURE = 0.05  # Seconds that a voiceless stop is taken to be closed after a pause.
SHORTEST_PAUSE = 0.05  # Seconds. A shorter silence is divided between the phones around it.
TRANSITION = 0.017  # Seconds by which a vowel after a sonorant consonant starts earlier.


class Example(NamedTuple):
    """Log band powers [T, bands] from `FILTERBANK`, and the phones in them. Pauses are gaps."""

    levels: np.ndarray
    phones: list[Segment]


def synthetic_examples(attempts: int, random: np.random.Generator) -> list[Example]:
    """Speak so many short phrases, and return those whose phones espeak-ng names in IPA."""
    espeak.restart()
    reading = list(filter(espeak.has_voice, LANGUAGES))
    counting = list(filter(espeak.has_voice, COUNTING_LANGUAGES))
    examples = []
    for _ in track(range(attempts), "Speaking"):
        if random.random() < COUNTING_SHARE:
            language = random.choice(counting)
            words = [str(number) for number in random.integers(100, size=random.integers(1, 3))]
        else:
            language = random.choice(reading)
            words = [_made_up_word(random) for _ in range(max(1, int(random.integers(5))))]
        voice = f"{language}+{random.choice(VOICES)}"
        words_per_minute, pitch = random.integers([95, 20], [200, 99]).tolist()
        speech = espeak.speak_timed(" ".join(words), voice, words_per_minute, pitch)
        with suppress(InputError):
            if phones := timed_phones(speech):
                samples = np.pad(speech.samples, (round(LEAD * speech.rate), 0)).astype(np.float32)
                signal = resample(torch.from_numpy(samples), speech.rate, FILTERBANK.sample_rate)
                later = [Segment(x.start + LEAD, x.end + LEAD, x.label) for x in phones]
                examples.append(Example(FILTERBANK(signal).numpy(), later))
    return examples


def timed_phones(speech: espeak.Speech) -> list[Segment]:
    """Return the phones of synthetic speech, timed as phoneticians do.

    espeak-ng starts a stop at its burst, and gives the closure to the phone before it. It starts
    a vowel only once the transition from a sonorant consonant is over.

    Raises:
        InputError: If a phone's name is not IPA.
    """
    audible = np.flatnonzero(np.abs(speech.samples) > AUDIBLE)
    phones: list[Segment] = []
    for (name, first), (_, last) in pairwise(speech.onsets):
        sounding = audible[(first <= audible) & (audible < last)]
        end = (sounding[-1] if len(sounding) else last) / speech.rate
        parts = ipa.phones_of(name)  # A diphthong has two, and a pause none.
        edges = np.linspace(first / speech.rate, end, len(parts) + 1).tolist()
        for phone, (start, stop) in zip(parts, pairwise(edges), strict=True):
            if stop - start > SHORTEST_PHONE:
                _append(phones, Segment(start, stop, phone))
    return phones


def _append(phones: list[Segment], phone: Segment) -> None:
    """Add a phone, and move its start to where a phonetician would put it."""
    features = _features(phone)
    is_stop = features.isdisjoint({"continuant", "sonorant"})
    silence = phone.start - phones[-1].end if phones else np.inf
    start = phone.start
    if is_stop and silence < LONGEST_CLOSURE:
        start = phones[-1].end
    elif is_stop and "voiced" not in features:
        start -= FIRST_CLOSURE
    elif silence < SHORTEST_PAUSE:
        before = phones.pop()
        start -= silence / 2
        if "syllabic" in features - _features(before) and "sonorant" in _features(before):
            start -= min(TRANSITION, (start - before.start) / 2)
        phones.append(replace(before, end=start))
    phones.append(replace(phone, start=start))


def _features(phone: Segment) -> set[str]:
    return set(compress(FEATURES, ipa.features_of(phone.label) > 0))


def _made_up_word(random: np.random.Generator) -> str:
    letters = []
    for syllable in range(random.integers(1, 4)):
        slots = (
            (CONSONANTS, 1.0 if syllable else 0.8),
            ("rlwj", 0.1),
            ("aaeiou", 1.0),
            ("aeiou", 0.12),
            (CONSONANTS, 0.3),
        )
        letters += [random.choice(list(x)) for x, chance in slots if random.random() < chance]
    return "".join(letters)
