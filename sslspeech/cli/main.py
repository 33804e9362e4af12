"""The argument parser. Each command imports what it needs only when it runs."""

import argparse
import io
import sys
from collections.abc import Sequence

from sslspeech import __version__
from sslspeech.cli.guard import plain_errors


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `sslspeech`."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    if arguments[:1] == ["train"]:
        from sslspeech.cli import train

        sys.argv = ["sslspeech train", *arguments[1:]]
        train.main()
        return

    parsed = _parser().parse_args(arguments)
    from sslspeech.cli import commands
    from sslspeech.progress import show_log

    show_log()
    with plain_errors():
        getattr(commands, parsed.command)(parsed)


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
    classify.add_argument("model", metavar="MODEL", help="a model folder, or a run folder")
    classify.add_argument("input", metavar="TABLE", help="a table, or segmented recordings")
    classify.add_argument("--encoding", help="of text files that are not Unicode, such as cp1251")
    table = classify.add_argument_group("tables (detected unless given)")
    table.add_argument("--header", action=argparse.BooleanOptionalAction)
    table.add_argument("--decimal", choices=".,", metavar="MARK", help="'.' or ','")
    table.add_argument("--id-column", metavar="NAME")
    speech = classify.add_argument_group("recordings")
    speech.add_argument("--tier", help="the TextGrid tier that holds the phones")
    speech.add_argument("--channel", type=int, help="from 0; by default all are mixed")
    return parser
