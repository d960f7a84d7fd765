"""Keep users' text as text, wherever it is written."""

from html import escape


def printable(text: str) -> str:
    """One line, with nothing that a terminal would obey or that XML forbids."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def markup_text(text: str) -> str:
    """For a page or XML."""
    return escape(printable(text))


def cell(value: object) -> object:
    """A spreadsheet takes text that opens with one of these signs for a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") else text


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def mast_label(name: str, stations: int) -> str:
    """By the name of its first station."""
    return f"{name} +{stations - 1}" if stations > 1 else name
