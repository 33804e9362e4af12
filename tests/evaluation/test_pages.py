"""The pages that play audio: what they say, and that Chromium can play and seek in them."""

import os
import re
import shutil

import numpy as np
import pytest
import soundfile
from elan_files import write_elan
from praatio import textgrid
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait
from tiny_encoders import save_tiny_encoder

import sslspeech
from sslspeech.cli.main import main
from sslspeech.data import espeak
from sslspeech.evaluation.report import clock
from sslspeech.evaluation.score_report import score_report

# Each utterance's speaker, start and text. Its first word is said two seconds before the rest.
TURNS = (("Ana", 1.0, "bueno", "tenemos pescado"), ("Luis", 62.0, "mañana", "compro un billete"))
SEEK = """
const [audio, share, done] = arguments;
const event = name => new Promise((resolve, reject) => {
  audio.addEventListener(name, resolve, {once: true});
  audio.addEventListener("error", () => reject(audio.error.message), {once: true});
});
(async () => {
  await audio.play();
  audio.pause();
  const target = share * audio.duration;
  audio.currentTime = target;
  await event("seeked");
  const reached = audio.currentTime;
  await audio.play();
  while (audio.currentTime < reached + 0.02) await event("timeupdate");
  audio.pause();
  return Math.abs(reached - target) < 0.01 ? "played" : `at ${reached}, not ${target}`;
})().then(done, error => done(String(error)));
"""


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """A folder with the three pages, of one recording in which two people speak."""
    folder = tmp_path_factory.mktemp("pages")
    (corpus := folder / "corpus").mkdir()
    rate = espeak.speak("a", "es", 150, 50)[1]
    samples = np.random.default_rng(0).normal(0, 0.002, 67 * rate)
    for _, start, *parts in TURNS:
        for delay, text in zip((0.2, 2.5), parts, strict=True):
            said = espeak.speak(text, "es", 150, 50)[0]
            samples[round((start + delay) * rate) :][: len(said)] += 0.7 * said
    soundfile.write(corpus / "talk.wav", samples, rate)
    tiers = {name: [(start, start + 4.5, " ".join(parts))] for name, start, *parts in TURNS}
    write_elan(corpus / "talk.eaf", tiers)
    sslspeech.align(corpus, folder / "aligned", report=folder / "alignment.html")

    save_tiny_encoder(folder / "encoder")
    sslspeech.EncoderIndex.create(corpus, folder / "index", str(folder / "encoder"))
    like = ("--like", "talk-0002:64.55-64.9", "--top", "2")
    main(["search", str(folder / "index"), *like, "--report", str(folder / "hits.html")])

    (folder / "draft").mkdir()
    (folder / "draft" / "talk.txt").write_text("weno tenemos pescado manana compro un billete")
    main(["score", str(corpus), str(folder / "draft"), "--report", str(folder / "errors.html")])
    return folder


@pytest.fixture(scope="module")
def browser():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = """headless disable-gpu disable-quic no-first-run disable-background-networking
        disable-component-update disable-sync mute-audio window-size=1280,900
        autoplay-policy=no-user-gesture-required"""
    for flag in flags.split():
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium refuses to start as root otherwise.
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.mark.parametrize("page", ["alignment", "hits", "errors"])
def test_every_clip_plays_from_where_it_is_sought(browser, pages, page):
    browser.get((pages / f"{page}.html").as_uri())
    clips = browser.find_elements("tag name", "audio")
    outcomes = [browser.execute_async_script(SEEK, x, share) for x in clips for share in (0.7, 0.2)]
    assert set(outcomes) == {"played"}
    overflows = "return [...document.querySelectorAll('html, .wide:has(table)')]"
    overflows += ".some(x => x.scrollWidth > x.clientWidth)"
    assert not browser.execute_script(overflows)


def test_a_click_on_a_word_plays_that_word(browser, pages):
    browser.get((pages / "alignment.html").as_uri())
    word = browser.find_element("xpath", "//button[text()='tenemos']")
    audio = word.find_element("xpath", "ancestor::article//audio")
    browser.execute_script("arguments[0].addEventListener('pause', () => window.ended = 1)", audio)
    word.click()
    WebDriverWait(browser, 30, 0.1).until(lambda _: browser.execute_script("return window.ended"))
    played = "const x = arguments[0].played; return [x.start(x.length - 1), x.end(x.length - 1)]"
    start, end = browser.execute_script(played, audio)
    tiers = textgrid.openTextgrid(pages / "aligned" / "talk.TextGrid", False)
    (aligned,) = (x for x in tiers.getTier("Ana - words").entries if x.label == "tenemos")
    assert start == pytest.approx(aligned.start - TURNS[0][1], abs=0.02)
    assert end > aligned.end - TURNS[0][1] - 0.02


def test_a_hit_has_its_speaker_its_time_in_the_recording_and_its_own_word(pages):
    rows = re.findall("<tr>.*</tr>", (pages / "hits.html").read_text("utf-8"))
    best = re.sub("<audio.*?</audio>", "", rows[2])
    assert re.search(r"talk\.wav.*<td>Luis</td><td>1:04\.\d\d</td>", best)
    assert re.findall("<mark>(.*?)</mark>", best) == ["compro"]


def test_letters_are_confused_with_their_accents_and_not_by_a_moved_space():
    said = {"a": ["ɛ̃ba", "alli", "puncha"], "b": ["ɛ̃", "kan"]}
    written = {"a": ["eba", "allipuncha"], "b": ["e", "ka"]}
    report = score_report(sslspeech.Scores.of_words(said, written), {}, with_errors=True)
    (letters,) = (table for table in report.details if "letters" in table.title)
    assert letters.rows == [("ɛ̃", "e", 2), ("n", "(deleted)", 1)]


@pytest.mark.parametrize(
    ("seconds", "shown"), [(5.04, "0:05.0"), (59.96, "1:00.0"), (3725, "1:02:05.0")]
)
def test_times_are_shown_as_a_clock(seconds, shown):
    assert clock(seconds) == shown
