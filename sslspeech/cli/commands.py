"""The commands other than `train`. Results go to stdout, all else to stderr."""

import json
import logging
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

import sslspeech
from sslspeech.api.loading import load_for, load_index
from sslspeech.data.formats.corpus_output import field_of
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.readers import read_speech
from sslspeech.errors import InputError, name_some
from sslspeech.runtime import cache as disk_cache
from sslspeech.runtime.devices import choose_device
from sslspeech.runtime.outputs import OutputFiles
from sslspeech.runtime.progress import quiet
from sslspeech.runtime.user_classes import find_class, supplying

log = logging.getLogger(__name__)

# The flags that a command passes on, if it has them and they were given.
OPTIONS = (
    *("encoding", "tier", "channel", "allow_pipes", "header", "decimal", "id_column"),
    *("overwrite", "trust_drafts", "speakers", "sensitivity", "subset", "ids"),
)


def run(arguments: Namespace) -> None:
    """Run the parsed command, with the classes that `--scorer` and `--front-end` name."""
    names = {role: getattr(arguments, role, None) for role in ("scorer", "front_end")}
    classes = {
        role: find_class(f"--{role.replace('_', '-')}", name, nn.Module)
        for role, name in names.items()
        if name
    }
    with supplying(**classes):
        globals()[arguments.command](arguments)


def classify(arguments: Namespace) -> None:
    """`sslspeech classify`."""
    predictions = _model(arguments).classify(arguments.input, **_options(arguments))
    rows = ((name, label, f"{confidence:.4f}") for name, label, confidence in predictions)
    sys.stdout.write(format_csv(("id", "label", "confidence"), rows))


def transcribe(arguments: Namespace) -> None:
    """`sslspeech transcribe`."""
    from sslspeech.alignment.exports import ctm_line

    as_files = arguments.format not in (None, "text", "ctm")
    if as_files != bool(arguments.out_dir) and arguments.format:
        needs = "needs" if as_files else "is printed, so it takes no"
        raise InputError(f"--format {arguments.format} {needs} --out-dir")
    model = _model(arguments).to(choose_device(arguments.device), arguments.engine)
    log.info("engine: %s", model.engine.name)
    model = model.with_lm(arguments.lm, arguments.encoding) if arguments.lm else model
    writing = {"format": arguments.format or "textgrid", "pause_label": arguments.pause_label}
    writing |= {"fill": arguments.fill, "segment": not arguments.no_segment}
    writing["samples"] = _samples(arguments)
    found = model.transcribe(arguments.input, arguments.out_dir, **writing, **_options(arguments))
    for transcript in found:
        if arguments.format == "ctm":
            sys.stdout.writelines(f"{ctm_line(transcript.id, x)}\n" for x in transcript.words)
        else:
            print(f"{field_of(transcript.id)} {transcript.text}".rstrip())


def segment(arguments: Namespace) -> None:
    """`sslspeech segment`."""
    from sslspeech.api.segmenting import format_rttm

    if arguments.format not in (None, "rttm") and not arguments.out_dir:
        raise InputError(f"--format {arguments.format} needs --out-dir")
    options: dict[str, Any] = {"format": arguments.format or "elan", "samples": _samples(arguments)}
    found = sslspeech.segment(arguments.input, arguments.out_dir, **options, **_options(arguments))
    for name, turns in found.items():
        sys.stdout.write(format_rttm(name, turns))
        speakers = len({turn.speaker for turn in turns})
        log.info("%s: %d utterance(s) of %d speaker(s)", name, len(turns), speakers)


def score(arguments: Namespace) -> None:
    """`sslspeech score`."""
    model = load_for("evaluate", arguments.model) if arguments.model else None
    paths = arguments.reference, arguments.hypotheses, arguments.other
    scores = sslspeech.score(*paths, model=model, report=arguments.report, **_options(arguments))
    _print_scores(scores, arguments.json)


def evaluate(arguments: Namespace) -> None:
    """`sslspeech evaluate`."""
    model = _model(arguments).to(choose_device(arguments.device), arguments.engine)
    scores = model.evaluate(arguments.input, arguments.report, **_options(arguments))
    _print_scores(scores, arguments.json)


def align(arguments: Namespace) -> None:
    """`sslspeech align`."""
    device = choose_device(arguments.device)
    is_auto = arguments.model == "auto" and not Path("auto").is_dir()
    align = sslspeech.align if is_auto else _model(arguments).to(device, "builtin").align
    names = ("lexicon", "exact", "format", "pause_label", "report")
    options = {name: getattr(arguments, name) for name in names} | _options(arguments)
    aligned = align(arguments.input, arguments.out_dir, **options)
    log.info("wrote %d recording(s) to %s", len({x.recording for x in aligned}), arguments.out_dir)


def select(arguments: Namespace) -> None:
    """`sslspeech select`."""
    model = _model(arguments).to(choose_device(arguments.device), arguments.engine)
    if arguments.to_transcribe is not None:
        if arguments.out_dir or arguments.format:
            raise InputError("--to-transcribe writes its picks with --elan, and not --out-dir")
        drafts = model.to_transcribe(
            arguments.input, arguments.to_transcribe, arguments.elan, **_options(arguments)
        )
        listed = ((x.id, x.audio, f"{x.start:.2f}", f"{x.end:.2f}", x.text) for x in drafts)
        sys.stdout.write(format_csv(("id", "audio", "start", "end", "text"), listed))
        log.info(
            "%d utterance(s), %.1f min", len(drafts), sum(x.end - x.start for x in drafts) / 60
        )
        return
    if arguments.elan:
        raise InputError("--elan goes with --to-transcribe")
    if not arguments.out_dir and (arguments.format or arguments.overwrite):
        raise InputError("--format and --overwrite go with --out-dir")
    settings = arguments.method, arguments.share, arguments.unit
    writing = {"out_dir": arguments.out_dir, "format": arguments.format or "lhotse"}
    choices = model.select(arguments.input, *settings, **writing, **_options(arguments))
    rows = ((x.id, f"{x.gain:.6g}", int(x.selected), x.text) for x in choices)
    sys.stdout.write(format_csv(("id", "gain", "selected", "text"), rows))
    log.info("selected %d of %d", sum(x.selected for x in choices), len(choices))


def tokenize(arguments: Namespace) -> None:
    """`sslspeech tokenize`."""
    model = _model(arguments).to(choose_device(arguments.device), arguments.engine)
    found = model.tokenize(
        arguments.input, arguments.unit, arguments.textgrids, **_options(arguments)
    )
    for transcript in () if arguments.textgrids else found:
        name = field_of(transcript.id)
        for token in transcript.words:
            print(f"{name} 1 {token.start:.3f} {token.end - token.start:.3f} {token.text}")


def topics(arguments: Namespace) -> None:
    """`sslspeech topics`."""
    model = _model(arguments).to(choose_device(arguments.device), arguments.engine)
    found = model.topics(arguments.input, **_options(arguments))
    rows = ((x.id, x.label, *(f"{score:.4f}" for score in x.scores.values())) for x in found)
    sys.stdout.write(format_csv(("id", "label", *model.labels), rows))


def index(arguments: Namespace) -> None:
    """`sslspeech index`."""
    device, places = choose_device(arguments.device), (arguments.input, arguments.index_dir)
    if arguments.model == "whisper" and not Path("whisper").is_dir():
        options = _options(arguments) | ({"model": arguments.encoder} if arguments.encoder else {})
        made = sslspeech.EncoderIndex.create(*places, device=device, **options)
    elif arguments.encoder:
        raise InputError("--encoder goes with the word `whisper` as MODEL")
    else:
        made = _model(arguments).to(device, arguments.engine).index(*places, **_options(arguments))
    log.info(
        "%s holds %d utterance(s), %.1f min", arguments.index_dir, len(made.ids), made.seconds / 60
    )


def search(arguments: Namespace) -> None:
    """`sslspeech search`."""
    from sslspeech.retrieval.hits import format_hits

    opened = load_index(arguments.model).to(choose_device(arguments.device), arguments.engine)
    options = {name: getattr(arguments, name) for name in ("phones", "width", "trust")}
    options["rescore"] = False if arguments.no_rescore else None
    options = {name: value for name, value in options.items() if value is not None}
    if options and isinstance(opened, sslspeech.EncoderIndex):
        flag = "--" + min(options).replace("rescore", "no-rescore")
        raise InputError(f"{flag} needs an index that a recognizer made; use --audio or --like")
    query = {name: getattr(arguments, name) for name in ("audio", "like", "text", "top", "combine")}
    hits = opened.search(**query, **options)
    sys.stdout.write(format_hits(hits, with_words=bool(opened.texts)))
    files = OutputFiles(bool(arguments.overwrite))
    if arguments.report:
        from sslspeech.retrieval.report import hit_report

        spoken = read_speech(arguments.audio).utterances if arguments.audio else []
        spoken += (
            [replace(opened.stretch(arguments.like), id=arguments.like)] if arguments.like else []
        )
        files.write(Path(arguments.report), hit_report(opened, hits, spoken).html())
    for folder, elan in ((arguments.textgrids, False), (arguments.elan, True)):
        if folder:
            from sslspeech.retrieval.hit_tiers import write_hit_tiers

            write_hit_tiers(hits, Path(folder), elan, files)


def forget(arguments: Namespace) -> None:
    """`sslspeech forget`."""
    forgotten = load_index(arguments.index_dir).forget(*arguments.ids)
    log.info("forgot %d utterance(s): %s", len(forgotten), name_some(forgotten))


def cache(arguments: Namespace) -> None:
    """`sslspeech cache`."""
    if arguments.clear:
        disk_cache.clear()
    sizes = [entry.size for entry in disk_cache.entries()]
    downloads = (x for x in (disk_cache.cache_folder() / "data").rglob("*") if x.is_file())
    print(f"place: {disk_cache.cache_folder()}")
    print(f"size: {sum(sizes) / 1e6:,.1f} MB in {len(sizes):,} files")
    print(f"limit: {disk_cache.size_limit() / 1e9:g} GB, set by ${disk_cache.LIMIT_VARIABLE}")
    if downloaded := sum(path.stat().st_size for path in downloads):
        print(f"corpora in data/, which are never removed: {downloaded / 1e6:,.1f} MB")


def summarize(arguments: Namespace) -> None:
    """`sslspeech summarize`."""
    from sslspeech.evaluation.sweeps import summary
    from sslspeech.evaluation.sweeps.jobs import Jobs

    jobs = Jobs.read([Path(sweep) for sweep in arguments.sweeps])
    summary.summarize(jobs, Path(arguments.out_dir), arguments.overwrite)


def validate(arguments: Namespace) -> None:
    """`sslspeech validate`."""
    from sslspeech.data.copies import skip_copies
    from sslspeech.data.lexicon import Lexicon, read_lexicon
    from sslspeech.data.silence import skip_silent
    from sslspeech.data.validation import check_corpus
    from sslspeech.fsa.graphs.context import MAX_PHONES

    given = Path(arguments.lexicon) if arguments.lexicon else None
    with quiet("sslspeech.data.corpus", "sslspeech.data.readers"):  # All that is listed below.
        corpus = read_speech(arguments.input, **_options(arguments))
        skip_silent(corpus)
        skip_copies(corpus)
    path = given or corpus.lexicon
    lexicon = read_lexicon(path, corpus.encoding) if path else Lexicon({}, spelled=True)
    found = check_corpus(corpus, lexicon, arguments.letters, MAX_PHONES)
    for reading, places in corpus.readings.items():
        log.info("%s: %s", name_some(places, 3), reading)
    for name, fact in {**found.facts, "problems": len(found.problems)}.items():
        print(f"{name}: {fact}")
    for name, problem in found.problems:
        print(f"  {name}: {problem}")
    if found.problems:
        sys.exit(1)


def doctor(arguments: Namespace) -> None:
    """`sslspeech doctor`."""
    from sslspeech.cli.doctor import diagnose

    if not diagnose(choose_device(arguments.device)):
        sys.exit(1)


def _print_scores(scores: "sslspeech.Scores", as_json: bool) -> None:
    from sslspeech.evaluation.score_report import score_report

    if as_json:
        print(json.dumps(scores.as_json(), ensure_ascii=False))
    else:
        score_report(scores, {}, with_errors=False).print()


def _samples(arguments: Namespace) -> dict[str, str]:
    """Return the files of `--sample` by name. One without a name is named by its stem."""
    parts = (text.partition("=") for text in arguments.sample or ())
    return {name if path else Path(name).stem: path or name for name, _, path in parts}


def _model(arguments: Namespace) -> Any:
    return load_for(arguments.command, arguments.model)


def _options(arguments: Namespace) -> dict[str, Any]:
    return {
        name: value for name in OPTIONS if (value := getattr(arguments, name, None)) is not None
    }
