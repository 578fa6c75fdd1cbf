"""Users' names for channels, made harmless as file names, identifiers and comments."""

import re
import unicodedata
import zlib

from .._model.channels import Channel


def identifiers(channels: list[Channel]) -> list[str]:
    """ASCII letters, digits and underscores; distinct, even where case is ignored."""
    names = [re.sub(r"\W", "_", _in_ascii(channel.name))[:40] for channel in channels]
    if len({name.lower() for name in names}) < len(names):
        return [f"{index}_{name}" for index, name in enumerate(names)]
    return names


def file_name(text: str) -> str:
    """A plain name stays as it is. Any other is made plain, with a checksum that keeps it apart."""
    plain = re.sub(r"^-|[^\w-]", "_", _in_ascii(text))[:40]
    return plain if plain == text else f"{plain}_{zlib.crc32(text.encode(errors='replace')):08x}"


def comment(text: str) -> str:
    """One line of ASCII that starts no record or comment of its own."""
    return re.sub(r"[^\w .,:;()'+=-]", "_", _in_ascii(text))[:60]


def _in_ascii(text: str) -> str:
    """A Greek letter is spelt out, and any other sign past ASCII becomes its code."""

    def spelt(found: re.Match[str]) -> str:
        greek = re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(found[0], ""))
        if greek:
            return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
        return f"u{ord(found[0]):04x}"

    return re.sub(r"[^\0-\x7f]", spelt, text)
