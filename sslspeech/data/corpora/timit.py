"""TIMIT's phone sets, speaker sets and file naming."""

import re
from pathlib import Path

# The foldings of Lee and Hon (1989). Phones not listed keep their name; `q` is dropped.
FOLD_TO_48 = {
    **{"ax-h": "ax", "axr": "er", "em": "m", "eng": "ng", "hv": "hh", "nx": "n", "ux": "uw"},
    **dict.fromkeys(("bcl", "dcl", "gcl"), "vcl"),
    **dict.fromkeys(("pcl", "tcl", "kcl"), "cl"),
    **dict.fromkeys(("h#", "pau"), "sil"),
}
FOLD_TO_39 = {
    **{"ao": "aa", "ax": "ah", "el": "l", "en": "n", "ix": "ih", "zh": "sh"},
    **dict.fromkeys(("cl", "vcl", "epi"), "sil"),
}

# The 50 speakers of the test part that Halberstadt (1998) set aside for development.
DEVELOPMENT_SPEAKERS = frozenset(
    """fadg0 faks0 fcal1 fcmh0 fdac1 fdms0 fdrw0 fedw0 fgjd0 fjem0 fjmg0 fjsj0 fkms0 fmah0 fmml0
    fnmr0 frew0 fsem0 majc0 mbdg0 mbns0 mbwm0 mcsh0 mdlf0 mdls0 mdvc0 mers0 mgjf0 mglb0 mgwt0
    mjar0 mjfc0 mjsw0 mmdb1 mmdm2 mmjr0 mmwh0 mpdf0 mrcs0 mreb0 mrjm4 mrjr0 mroa0 mrtk0 mrws1
    mtaa0 mtdt0 mteb0 mthc0 mwjg0""".split()  # noqa: SIM905
)
SPEAKER_FOLDER = re.compile(r"(?:dr\d-)?([fm][a-z]{3}\d)")
# Every speaker reads these two, so they would put the test text into training.
SHARED_SENTENCES = ("sa1", "sa2")


def fold_phone(phone: str, phone_set: int) -> str | None:
    """Map one of the 61 phones to the set of 61, 48 or 39, or to None if that set drops it."""
    if phone_set == 61:
        return phone
    if phone == "q":
        return None
    phone = FOLD_TO_48.get(phone, phone)
    return FOLD_TO_39.get(phone, phone) if phone_set == 39 else phone


def speaker_of(audio: Path) -> str | None:
    """Return the speaker code in the name of a recording's folder, if it is TIMIT's kind."""
    match = SPEAKER_FOLDER.fullmatch(audio.parent.name.lower())
    return match[1] if match else None


def subset_of(audio: Path) -> str | None:
    """Return a recording's subset in the LDC's layout, or None in the flat sample.

    The subset is `train`, `development` or `test`.
    """
    part = audio.parent.parent.parent.name.lower()
    if not re.fullmatch(r"dr\d", audio.parent.parent.name.lower()) or part not in ("train", "test"):
        return None
    return "development" if speaker_of(audio) in DEVELOPMENT_SPEAKERS else part
