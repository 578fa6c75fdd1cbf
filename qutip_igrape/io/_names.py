"""Users' names for channels, made harmless as file names, identifiers and comments."""

import re

from .._model.channels import Channel


def identifiers(channels: list[Channel]) -> list[str]:
    """ASCII letters, digits and underscores; distinct, even where case is ignored."""
    names = [re.sub(r"\W", "_", channel.name, flags=re.ASCII)[:40] for channel in channels]
    if len({name.lower() for name in names}) < len(names):
        return [f"{index}_{name}" for index, name in enumerate(names)]
    return names


def comment(text: str) -> str:
    """One line of ASCII that starts no record or comment of its own."""
    return re.sub(r"[^\w .,:;()'+=-]", "_", text, flags=re.ASCII)[:60]
