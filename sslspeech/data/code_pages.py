"""How likely some bytes are under each legacy code page, by small models of its languages.

General detectors need a page of text. Transcripts may have a few words, so these models use what
few words show: which letters a language has, and where in a word letters, cases and scripts occur.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from itertools import pairwise

# Each language's letters beyond ASCII, the commonest first, under its weight among users.
WESTERN = {
    "éàèêçôîûâùïëœ": 12, "óíáéñúü": 12, "ãçéáíóêõúàâô": 8, "äüöß": 10, "àèùòéì": 4, "äåöé": 3,
    "åøæé": 2, "éëïèóö": 2, "óàéèíòçúïü": 1, "áðíþóæöéúý": 0.3,
    "áéíóúàèìòùâêîôûäëïöüãõñçåøæœšžÿ": 2,
}  # fmt: skip
CENTRAL = {
    "íáéěýžčřšůúňťďó": 2, "łęążóśćńź": 3, "áéöőóíüúű": 1.5, "čšžćđ": 1.5, "ăţşîâ": 1,
    "áíýčžéšúľťôňóďäĺŕ": 0.7,
}  # fmt: skip
CYRILLIC = {
    "оеаинтсрвлкмдпуяыьгзбчйхжшюцщэфёъ": 1,
    "оанивітерсклудмпязьбгчхйцжюшєїщфґ": 0.2,
    "аоеитнрсвлкдпмзяъугбчцжщйхшфюј": 0.2,
}
ALPHABETS: dict[str, tuple[float, Mapping[str, float]]] = {
    "cp1252": (1, WESTERN),
    "cp1250": (1, CENTRAL),
    "cp1254": (1, {"ıüşçğöâîû": 2}),
    "cp1257": (1, {"šėųžįūąčę": 0.4, "āēīšūņļžķģč": 0.3, "äõüöšž": 0.3}),
    "mac_roman": (0.03, WESTERN),
    "cp850": (0.01, WESTERN),
    "iso8859_2": (0.15, CENTRAL),
    "cp1251": (6, CYRILLIC),
    "koi8_r": (0.5, CYRILLIC),
    "cp866": (0.3, CYRILLIC),
    "cp1253": (1, {"αοτεινρσπκμυςλίηάόέδγήωύχθφώβξζψϊϋ": 1}),
    "cp1255": (1, {"יוהלמארתבשנעדקםחפכסןגצטזךףץ": 1}),
    "cp1256": (
        1,
        {"اليمونرتبةدعسفهكقأحجإشطصىخذضزثغءئظآؤپچگکژ\u064e\u064f\u0650\u0651\u0652\u064b": 2},
    ),
    "cp874": (1, {"านรอก่เง้มยัลวดีทสติะบปคหแไขพจใชืุู็ำโึ์ถผซศณธญษภฟๆฉฐ๊ฝ๋ฮฤฎฏฒฆฬฑฌ": 1}),
}
SIMPLIFIED = (
    "的一是不了我在人有他这你中大来上个们到说为子和地出也时年得就那要下以生会去之过家学对可她里后"
    "小么心多天能好都然没日起还发成事只作当想看文无开手十用主行方又如前所本见经头面公同三已老从动"
    "两长知样现分将外但身些与高意进把法此实回二理点月明其种声全工己话儿者向情部正名定女问力机给等"
    "几很最间新什打位因重被走电四第门次东海口再平真听世气信北少关内加化今吃喝水吗呢吧请谢喜欢爱国"
)
TRADITIONAL = (
    "這來個們說為時會過學對裡後麼沒還發當無開見經頭從動兩長樣現將與進實點種聲話兒問機給幾間電門東"
    "聽氣關嗎請謝歡愛國"
)
HANGUL = (
    "이다는에을의하가고지를은한로서기도사자리어있나아시인대수그니들일정해으전요게적보것부라만제상구"
    "주과스내었했장면여우습생거마성소동원안신문경세화국위없러계무중비모오공학개저미말연치관조할용선"
    "실까되않합입물람네야데와요때더음잘좋녕감먹늘오간집친랑알겠왔갔았운진분방유회발행단명금날많"
)
KANA = (
    "のいにたはをとるしてなでかがすっうまもこられりんくあだきさそけつえおよどめわちせみやろ"
    "ーンスルトイ"
)
# A page's weight; its commonest characters; the codes of the others in daily use; and their number.
IDEOGRAPHS = {
    "gb18030": (6, SIMPLIFIED, ((0xB0A1, 0xD7F9),), 3755),
    "cp949": (3, HANGUL, ((0xB0A1, 0xC8FE),), 2350),
    "cp950": (2, TRADITIONAL + SIMPLIFIED, ((0xA440, 0xC67E),), 5401),
    "cp932": (4, KANA, ((0x829F, 0x8396), (0x889F, 0x9872)), 3140),
    "euc_jp": (0.5, KANA, ((0xA4A1, 0xA5F6), (0xB0A1, 0xCFD3)), 3140),
}
PAGES = (*ALPHABETS, *IDEOGRAPHS)
PUNCTUATION = "’‘“”„–—…«»¿¡°€£\xa0·،؛؟。，、？！：；「」『』（）《》～・\u3000"
RARE = 1e-4  # The chance of a letter that the language's alphabet lacks.
STRAY = 2e-6  # The chance of an unusual symbol or ideograph.
IMPOSSIBLE = 1e-12  # The chance of a control character, or of a code that means nothing.
# The chance that an ASCII letter (a), another letter (n) or neither (o) follows each of these.
LATIN_STEPS = {"oa": 0.6, "on": 0.08, "aa": 0.7, "an": 0.1, "na": 0.7, "nn": 0.06}
OTHER_STEPS = {"oa": 0.03, "on": 0.65, "aa": 0.7, "an": 0.003, "na": 0.002, "nn": 0.8}
KNOWN_WORD = 6.0  # The log-odds that each expected word adds.
KNOWN_LETTER = 2.0  # The log-odds that each letter of the expected words adds.


def log_likelihoods(words: Collection[bytes], known: Collection[str] = ()) -> dict[str, float]:
    """Return the log-likelihood of `words` under each code page, with that page's prior.

    `known` are words in lower case that are likely to occur.
    """
    known_letters = {x for word in known for x in word if x.isalpha() and not x.isascii()}
    scores = {}
    for page in PAGES:
        texts = [word.decode(page, "replace") for word in words]
        counts = Counter(x.lower()[0] for text in texts for x in text if not x.isascii())
        spelled = {word for text in texts for word in re.findall(r"\w+", text.lower())}
        scores[page] = (
            _of_letters(counts, page)
            + sum(_of_shape(text, page) for text in texts)
            + KNOWN_WORD * sum(word in known for word in spelled if not word.isascii())
            + KNOWN_LETTER * len(known_letters & counts.keys())
        )
    return scores


def log_sum(scores: Iterable[float]) -> float:
    """Return the logarithm of the sum of the scores' exponentials."""
    listed = list(scores)
    most = max(listed)
    return most + math.log(sum(math.exp(score - most) for score in listed))


def _of_letters(counts: Counter[str], page: str) -> float:
    if page in IDEOGRAPHS:
        total = sum(count * math.log(_ideograph_chance(x, page)) for x, count in counts.items())
        return math.log(IDEOGRAPHS[page][0]) + total
    share, languages = ALPHABETS[page]
    return log_sum(
        math.log(share * weight)
        + sum(count * math.log(_letter_chance(x, alphabet)) for x, count in counts.items())
        for alphabet, weight in languages.items()
    )


def _letter_chance(character: str, alphabet: str) -> float:
    """Return the probability of a character in a language with this alphabet.

    Each letter is less likely than the last by one ratio, and the rarest by 25 times in all.
    """
    if character not in alphabet:
        is_letter = unicodedata.category(character) in ("Ll", "Lo", "Mn")
        return RARE if is_letter else _symbol_chance(character)
    ratio = 25 ** (-1 / len(alphabet))
    return (1 - ratio) * ratio ** alphabet.index(character)


def _ideograph_chance(character: str, page: str) -> float:
    _, commonest, ranges, count = IDEOGRAPHS[page]
    if not character.isalpha():
        return _symbol_chance(character)
    code = int.from_bytes(character.encode(page, "ignore"), "big")
    # Other codes, with a low second byte, are an extension's rare characters.
    is_extension = page in ("gb18030", "cp949") and code & 0xFF < 0xA1
    if is_extension or not any(first <= code <= last for first, last in ranges):
        return STRAY
    share = 0.75 if page == "cp949" else 0.55  # Of running text, that the commonest make up.
    return share / len(commonest) if character in commonest else (1 - share) / count


def _symbol_chance(character: str) -> float:
    if character == "\ufffd" or unicodedata.category(character) in ("Cc", "Co", "Cn"):
        return IMPOSSIBLE
    return 0.01 if character in PUNCTUATION else STRAY


def _of_shape(text: str, page: str) -> float:
    """Return the log-likelihood of a word's order of scripts, cases, vowels and consonants."""
    is_latin = page in ALPHABETS and next(iter(ALPHABETS[page][1]))[0] < "\u0250"
    pairs = pairwise(f" {text} ")
    total = sum(_of_step(before, after, is_latin) for before, after in pairs)
    if page in ALPHABETS and page != "cp874":
        inner_symbols = re.findall(r"(?<=[^\W\d])(?![’·])[^\w\x00-\x7f]+(?=[^\W\d])", text)
        return total + math.log(0.02) * len(inner_symbols)
    return total


@cache
def _of_step(before: str, after: str, is_latin: bool) -> float:
    kinds = _kind(before) + _kind(after)
    chance = (LATIN_STEPS if is_latin else OTHER_STEPS).get(kinds, 0.25)
    if after.isascii() and after != " ":
        chance *= 0.04
    if after.isupper():
        if before.islower():
            chance *= 0.002
        elif before.isupper():
            chance *= 0.8
        else:
            chance *= 0.15
    if "n" in kinds and "o" not in kinds and max(before, after) < "\u0530":  # Vowels are letters.
        chance *= 0.5 if _is_vowel(before) == _is_vowel(after) else 1.5
    if before in "ςםןךףץة" and after.isalpha():  # These only end words.
        chance *= 0.005
    return math.log(chance)


def _kind(character: str) -> str:
    if unicodedata.category(character)[0] not in "LM":
        return "o"
    return "a" if character.isascii() else "n"


def _is_vowel(letter: str) -> bool:
    return unicodedata.normalize("NFD", letter.lower())[0] in "aeiouyøæœıаеиоуыэюяієαεηιουω"
