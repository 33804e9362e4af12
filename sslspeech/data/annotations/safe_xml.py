"""XML in which no entity is expanded, and for which nothing is fetched."""

from pathlib import Path
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from sslspeech.data.text import read_text
from sslspeech.errors import InputError


def read_xml(path: Path, encoding: str | None = None) -> Element:
    """Read an XML file, and return its root element."""
    return parse_xml(path, read_text(path, encoding))


def parse_xml(path: Path, text: str) -> Element:
    """Parse XML, and return its root element. A document type may be named, but is never opened."""
    builder = TreeBuilder()
    parser = expat.ParserCreate()

    def refuse(name: str, *_: object) -> NoReturn:
        where = f"{path}, line {parser.CurrentLineNumber}"
        raise InputError(f"{where}: XML entities such as {name!r} are not expanded; write it out")

    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise InputError(f"{path}, line {error.lineno}: not XML: {reason}") from None
    return builder.close()
