"""Speech and pronunciations from espeak-ng, which is GPL and therefore an optional extra."""

import _ctypes
import ctypes
import ctypes.util
import os
import re
from functools import cache
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from sslspeech.errors import InputError

# Values from espeak-ng's `speak_lib.h`.
SYNCHRONOUS = 2  # The output mode in which synthesis returns only when it is done.
UTF8 = 1  # The flag for the text's encoding.
IPA = 2  # The flag for phones in IPA.
END_PAUSE = 0x1000  # The flag for a pause after the text.
RATE_PARAMETER = 1  # Words per minute.
PITCH_PARAMETER = 3  # The base pitch.
IPA_EVENTS = 3  # The options that report each phone as it starts, in IPA.
PHONE_EVENT = 7


class Event(ctypes.Structure):
    """espeak-ng's `espeak_EVENT`. One whose `kind` is 0 ends a list of them."""

    _fields_ = (
        ("kind", ctypes.c_int),
        ("message", ctypes.c_uint),
        ("text_position", ctypes.c_int),
        ("text_length", ctypes.c_int),
        ("milliseconds", ctypes.c_int),
        ("sample", ctypes.c_int),
        ("user_data", ctypes.c_void_p),
        ("name", ctypes.c_char * 8),
    )


Callback = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.POINTER(Event)
)


class Speech(NamedTuple):
    """Samples in [-1, 1], and each phone in IPA with its first sample. A pause has no name."""

    samples: np.ndarray
    rate: int
    onsets: list[tuple[str, int]]


@cache
def _library() -> tuple[ctypes.CDLL, int]:
    try:
        import espeakng_loader

        path = espeakng_loader.get_library_path()
        data = espeakng_loader.get_data_path().encode()
    except ImportError:
        path = ctypes.util.find_library("espeak-ng")
        data = None
    if path is None:
        raise InputError("this needs espeak-ng: pip install espeakng-loader")
    library = ctypes.CDLL(path)
    library.espeak_TextToPhonemes.restype = ctypes.c_char_p
    return library, library.espeak_Initialize(SYNCHRONOUS, 0, data, IPA_EVENTS)


def restart() -> None:
    """Unload the library, whose samples otherwise depend on all that it has spoken before."""
    if not _library.cache_info().currsize:
        return
    library = _library()[0]
    _library.cache_clear()
    library.espeak_Terminate()
    getattr(_ctypes, "FreeLibrary" if os.name == "nt" else "dlclose")(library._handle)


def has_voice(voice: str) -> bool:
    """Return whether espeak-ng has a language's voice. Its releases differ in that."""
    return not _library()[0].espeak_SetVoiceByName(voice.encode())


def _with_voice(voice: str) -> ctypes.CDLL:
    if not has_voice(voice):
        raise InputError(f"espeak-ng has no voice {voice!r}")
    return _library()[0]


def pronounce(word: str, language: str) -> list[str]:
    """Return a word's phones in IPA, without stress marks."""
    text = ctypes.c_char_p(word.encode())
    mode = IPA | ord(" ") << 8  # The high byte separates the phones.
    ipa = _with_voice(language).espeak_TextToPhonemes(ctypes.byref(text), UTF8, mode)
    return re.sub(r"[ˈˌ]|\([\w-]+\)", "", (ipa or b"").decode()).split()


def speak(text: str, voice: str, words_per_minute: int, pitch: int) -> tuple[np.ndarray, int]:
    """Synthesize `text`, and return its samples in [-1, 1] and their rate.

    `voice` is like `es+f2`, and `pitch` is from 0 to 99.
    """
    samples, rate, _ = speak_timed(text, voice, words_per_minute, pitch)
    return samples, rate


def speak_timed(text: str, voice: str, words_per_minute: int, pitch: int) -> Speech:
    """Synthesize `text` as `speak` does, and also return where each phone starts."""
    library = _with_voice(voice)
    blocks = [np.zeros(0, np.int16)]
    onsets = []

    @Callback
    def collect(
        samples: "ctypes._Pointer[ctypes.c_short]", length: int, events: "ctypes._Pointer[Event]"
    ) -> int:
        if length > 0:
            blocks.append(np.ctypeslib.as_array(samples, (length,)).copy())
        for event in takewhile(lambda x: x.kind, (events[index] for index in count())):
            if event.kind == PHONE_EVENT:
                onsets.append((event.name.decode(errors="ignore"), event.sample))
        return 0

    if hasattr(library, "espeak_ng_SetRandSeed"):  # Its noise is otherwise seeded by the clock.
        library.espeak_ng_SetRandSeed(1)
    library.espeak_SetSynthCallback(collect)
    library.espeak_SetParameter(RATE_PARAMETER, words_per_minute, 0)
    library.espeak_SetParameter(PITCH_PARAMETER, pitch, 0)
    content = text.encode()
    library.espeak_Synth(
        content, ctypes.c_size_t(len(content) + 1), 0, 0, 0, UTF8 | END_PAUSE, None, None
    )
    return Speech(np.concatenate(blocks) / 32768, _library()[1], onsets)
