"""Walking through XML with expat, within the limits on input.

A document type is refused, so there is no entity to expand and nothing to fetch.
"""

from collections.abc import Callable
from xml.parsers import expat

from torchep.readers.formats.unread import unread
from torchep.readers.guards import check_contents


def walk_xml(text: bytes, visit: Callable[[str, dict[str, str], int], None]) -> None:
    """Call ``visit`` with the name, attributes and depth of each element in UTF-8 ``text``."""
    names: list[str] = []

    def enter(name: str, attributes: dict[str, str]) -> None:
        names.append(name)
        check_contents(0, len(names))
        visit(name, attributes, len(names))

    def refuse(*_: object) -> None:
        raise unread(
            "XML with a document type, whose entities could fill the memory or name other files",
            "Delete the <!DOCTYPE ...> declaration, or export the data in another format",
        )

    parser = expat.ParserCreate("utf-8")
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler, parser.EndElementHandler = enter, lambda _: names.pop()
    parser.Parse(text.lstrip(), True)
