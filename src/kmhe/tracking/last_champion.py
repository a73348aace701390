"""The champion for live estimates, which go on when the registry cannot give it."""

from contextlib import suppress
from pathlib import Path

from kmhe.errors import KmheError
from kmhe.online.fitted import Fitted
from kmhe.storage.model_file import fingerprint, read_model, write_model
from kmhe.tracking.registry import champion_uri, load_registered


def champion_or_last(copy: Path) -> tuple[Fitted, str | None]:
    """Return the champion and None, and keep a copy of it in that file.

    If the registry cannot give the champion, return the copy and a warning to pass on.
    """
    try:
        model = load_registered(champion_uri())
    except KmheError as error:
        if not copy.exists():
            raise
        return read_model(copy), f"{error} Going on with the last champion, from {copy}."
    with suppress(KmheError):  # absent or damaged
        if fingerprint(read_model(copy)) == fingerprint(model):
            return model, None
    write_model(model, copy)
    return model, None
