"""The argument parser. Each command imports what it needs only when it runs."""

import argparse
import io
import sys
from collections.abc import Sequence

from sslspeech import __version__
from sslspeech.errors import plain_errors

CORPUS = "a recording, a folder of them, a table of utterances, or a Kaldi or Lhotse corpus"
FILE_FORMATS = ("textgrid", "elan", "srt", "vtt")
CORPUS_FORMATS = ("kaldi", "lhotse")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `sslspeech`."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if arguments[:1] == ["train"]:
        from sslspeech.cli import train

        sys.argv = ["sslspeech train", *arguments[1:]]
        train.main()
        return

    parsed = _parser().parse_args(arguments)
    from sslspeech.cli import commands
    from sslspeech.runtime.progress import show_log

    show_log()
    with plain_errors():
        commands.run(parsed)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sslspeech", description="Train and use speech models with few transcripts."
    )
    parser.add_argument("--version", action="version", version=f"sslspeech {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands.add_parser("train", help="run an experiment: sslspeech train +experiment=NAME ...")

    classify = commands.add_parser(
        "classify",
        help="label the rows of a table, or the phones of a corpus",
        description="Print CSV `id,label,confidence`, with a row per input row, in order.",
    )
    _add_model_and_input(classify, "TABLE", "a table, or segmented recordings")
    table = classify.add_argument_group("tables (detected unless given)")
    table.add_argument("--header", action=argparse.BooleanOptionalAction)
    table.add_argument("--decimal", choices=".,", metavar="MARK", help="'.' or ','")
    table.add_argument("--id-column", metavar="NAME")

    transcribe = commands.add_parser(
        "transcribe",
        help="recognize speech",
        description="Print a line `id word word ...` per utterance.",
    )
    _add_model_and_input(transcribe, "INPUT", CORPUS)
    transcribe.add_argument(
        "--format",
        choices=("text", "ctm", *FILE_FORMATS, *CORPUS_FORMATS),
        help="text and ctm, which adds times and confidences, are printed; the rest need --out-dir",
    )
    transcribe.add_argument("--out-dir", help="also write a file per recording, such as a TextGrid")
    transcribe.add_argument(
        "--lm", metavar="ARPA", help="use this language model instead of the model's"
    )

    transcribe.add_argument(
        "--fill",
        action="store_true",
        help="draft only the empty segments of ELAN files and TextGrids; in place, if --out-dir "
        "is the corpus",
    )
    transcribe.add_argument(
        "--no-segment", action="store_true", help="do not look for speech and speakers first"
    )

    segment = commands.add_parser(
        "segment",
        help="find who speaks when",
        description="Print RTTM lines. It needs no recognizer.",
    )
    segment.add_argument("input", metavar="INPUT", help=CORPUS)
    segment.add_argument("--out-dir", help="also write a file of empty segments per recording")
    segment.add_argument("--format", choices=("elan", "textgrid", "rttm"), help="by default elan")
    for command in (transcribe, segment):
        command.add_argument(
            "--speakers", type=int, metavar="N", help="in each recording; by default that is found"
        )
        command.add_argument(
            "--sample",
            action="append",
            metavar="NAME=FILE",
            help="a few seconds of one speaker, to name them by; repeat it for others",
        )
        command.add_argument(
            "--sensitivity",
            type=float,
            metavar="X",
            help="from 0 to 1, by default 0.5; higher finds more speech, and more that is not",
        )

    score = commands.add_parser(
        "score",
        help="count the errors of transcripts",
        description="Print WER, CER and letter errors, with intervals. Each argument is a corpus, "
        "ELAN files or TextGrids, lines of `id text` or of text alone, trn, STM or CTM.",
    )
    score.add_argument("reference", metavar="REFERENCE", help="the right transcripts")
    score.add_argument("hypotheses", metavar="HYPOTHESES", help="such as `transcribe` prints")
    score.add_argument("other", metavar="OTHER", nargs="?", help="more, for a paired test")
    score.add_argument("--model", help="the one that wrote them; its training speech is left out")
    score.add_argument(
        "--ids",
        action=argparse.BooleanOptionalAction,
        help="whether each line starts with an id; by default the files show that",
    )

    evaluate = commands.add_parser(
        "evaluate",
        help="count a recognizer's errors on transcribed speech",
        description="Print WER, CER and letter errors, with intervals.",
    )
    _add_model_and_input(evaluate, "INPUT", CORPUS)
    for command in (score, evaluate):
        command.add_argument("--json", action="store_true", help="print one JSON object instead")
        command.add_argument("--report", metavar="HTML", help="write a page that plays the errors")

    align = commands.add_parser(
        "align",
        help="time the words and phones of transcribed speech",
        description="Write a TextGrid, an ELAN file or subtitles per recording, or else "
        "CTM files or Kaldi archives of the whole corpus. With the word `auto` as MODEL, "
        "no trained model is needed.",
    )
    _add_model_and_input(align, "INPUT", CORPUS)
    align.add_argument("out_dir", metavar="OUT_DIR")
    align.add_argument("--format", choices=(*FILE_FORMATS, "ctm", "kaldi"), default="textgrid")
    align.add_argument("--lexicon", metavar="FILE", help="add to the model's pronunciations")
    align.add_argument(
        "--exact", action="store_true", help="place every word, and mark nothing as a mismatch"
    )
    align.add_argument("--report", metavar="HTML", help="write a page that plays what is doubtful")
    for command in (transcribe, align):
        command.add_argument("--pause-label", metavar="LABEL", help="such as sil; by default blank")

    select = commands.add_parser(
        "select",
        help="choose machine transcripts to train on, or speech to transcribe",
        description="Print CSV `id,gain,selected,text`, best first. The default method ranks by "
        "what an utterance adds to the set. To rank by trust, use --method confidence.",
    )
    _add_model_and_input(select, "INPUT", CORPUS)
    select.add_argument(
        "--method",
        choices=("collective", "confidence", "posterior", "entropy", "random"),
        default="collective",
    )
    select.add_argument("--share", type=float, help="to select, up to 1; by default automatic")
    select.add_argument("--unit", choices=("words", "phones"), help="of the lattices")
    select.add_argument(
        "--to-transcribe",
        type=float,
        metavar="MINUTES",
        help="instead, print CSV `id,audio,start,end,text` of what a person should transcribe next",
    )

    select.add_argument("--elan", metavar="OUT_DIR", help="write those picks as an ELAN tier too")
    select.add_argument("--out-dir", help="also write the selected machine transcripts as a corpus")
    select.add_argument("--format", choices=CORPUS_FORMATS, help="of that; by default lhotse")

    tokenize = commands.add_parser(
        "tokenize",
        help="tell speech in discovered units, or in phones",
        description="Print CTM lines `id 1 start duration unit`, pauses included.",
    )
    _add_model_and_input(tokenize, "INPUT", CORPUS)
    tokenize.add_argument(
        "--unit", choices=("phones", "words"), default="phones", help="words: the pseudo-words"
    )
    tokenize.add_argument("--textgrids", metavar="OUT_DIR", help="write these instead")

    topics = commands.add_parser(
        "topics",
        help="classify recordings by topic",
        description="Print CSV `id,label`, then a score column per topic.",
    )
    _add_model_and_input(topics, "INPUT", CORPUS)

    index = commands.add_parser(
        "index",
        help="make speech searchable",
        description="MODEL may be the word `whisper`, which needs no training and takes spoken "
        "queries. Run it again to add audio, and to follow edits and moves.",
    )
    _add_model_and_input(index, "INPUT", CORPUS)
    index.add_argument("index_dir", metavar="INDEX_DIR")
    index.add_argument(
        "--encoder", metavar="RUN", help="with `whisper`: the layers that fine_tune tuned instead"
    )

    search = commands.add_parser(
        "search",
        help="find a spoken or written query in an index",
        description="Print CSV `query,id,start,end,score`, best first, with each hit's "
        "`audio,recording_start,recording_end`.",
    )
    search.add_argument("model", metavar="INDEX_DIR")
    query = search.add_mutually_exclusive_group(required=True)
    query.add_argument("--audio", metavar="PATH", help="a spoken query, or a folder of them")
    query.add_argument("--phones", metavar="IPA", help="a query in phones")
    query.add_argument("--text", metavar="WORD", help="a word or part of one, in ordinary spelling")
    query.add_argument("--like", metavar="ID:START-END", help="a stretch of an indexed recording")
    search.add_argument("--top", type=int, default=10, metavar="N", help="hits per query")
    search.add_argument("--combine", action="store_true", help="all are examples of one query")
    search.add_argument("--width", type=float, help="how far to expand a query; 0 is not at all")
    search.add_argument("--trust", type=float, help="the weight of the lattices beside the sound")
    search.add_argument("--no-rescore", action="store_true", help="rank by the lattices alone")
    search.add_argument("--report", metavar="HTML", help="write a page that plays the hits")
    search.add_argument("--textgrids", metavar="OUT_DIR", help="write the hits as tiers too")
    search.add_argument("--elan", metavar="OUT_DIR", help="the same, as ELAN files")
    for command in (transcribe, segment, score, evaluate, align, select, tokenize, search):
        command.add_argument(
            "--overwrite",
            action="store_const",
            const=True,
            help="replace even a file that a person has made or changed",
        )

    forget = commands.add_parser(
        "forget",
        help="take recordings out of an index",
        description="Remove every frame of them from the index and from the cache.",
    )
    forget.add_argument("index_dir", metavar="INDEX_DIR")
    forget.add_argument(
        "ids", metavar="ID", nargs="+", help="an utterance's id, or a recording's id or path"
    )

    cache = commands.add_parser("cache", help="show the cache's place, size and limit")
    cache.add_argument("--clear", action="store_true", help="remove all that can be made again")

    doctor = commands.add_parser(
        "doctor",
        help="report torch, CUDA and k2, and check a GPU against the CPU",
        description="The exit status is 1 if a kernel or an engine disagrees.",
    )
    decoding = (transcribe, evaluate, align, select, tokenize, topics, index)
    for command in (*decoding, search, doctor):
        command.add_argument(
            "--device", default="auto", help="cpu or cuda; by default cuda if there is one"
        )
        if command not in (align, doctor):
            command.add_argument("--engine", choices=("auto", "k2", "builtin"), default="auto")

    for command in (*decoding, classify, score, search, forget):
        own = command.add_argument_group("for a model with a module of your own")
        own.add_argument(
            "--scorer", metavar="MODULE.CLASS", help="the class that scores its states"
        )
        own.add_argument("--front-end", metavar="MODULE.CLASS", help="the class of its front end")

    summarize = commands.add_parser(
        "summarize",
        help="compare the jobs of sweeps, over their seeds",
        description="Write tables as CSV and LaTeX, curves as PDF and SVG, and a page.",
    )
    summarize.add_argument(
        "sweeps", metavar="SWEEP", nargs="+", help="a sweep's folder, or a run's"
    )
    summarize.add_argument("--out-dir", required=True, help="the folder to write into")
    summarize.add_argument("--overwrite", action="store_true", help="replace even a changed file")

    validate = commands.add_parser(
        "validate",
        help="say what a corpus holds, and every problem in it",
        description="The exit status is 1 if there is a problem.",
    )
    validate.add_argument("input", metavar="INPUT", help=CORPUS)
    validate.add_argument("--lexicon", metavar="FILE", help="also list the words that this lacks")
    validate.add_argument("--letters", metavar="MARKS", help="as data.letters, such as ':!'")
    for command in (*decoding, classify, segment, score, validate):
        reading = command.add_argument_group("reading")
        reading.add_argument(
            "--encoding", help="of text files that are not Unicode, such as cp1251"
        )
        reading.add_argument(
            "--tier", help="the tier to read, or several, as in 'Ana,Ben' or 'tx@*'"
        )
        reading.add_argument("--channel", type=int, help="from 0; by default all are mixed")
        reading.add_argument("--subset", help="only train, development or test, if it has those")
        if command is not classify:
            reading.add_argument(
                "--allow-pipes",
                action="store_const",
                const=True,
                help="run the commands in a wav.scp",
            )
            reading.add_argument(
                "--trust-drafts",
                action="store_const",
                const=True,
                help="take a machine's drafts for transcripts, though nobody has checked them",
            )
    return parser


def _add_model_and_input(command: argparse.ArgumentParser, name: str, meaning: str) -> None:
    command.add_argument("model", metavar="MODEL", help="a model folder, or a run folder")
    command.add_argument("input", metavar=name, help=meaning)
