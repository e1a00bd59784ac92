"""The library's exceptions and warnings."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A matrix, option or file cannot be used. The message gives the cause and the remedy."""


class PluginError(RuntimeError):
    """A plugin cannot be loaded, conflicts with another, or broke its protocol."""


class AlgorithmFailure(RuntimeError):
    """A sketch or sample had too low a rank to go on. Another draw, or a larger one, may do."""


class AccuracyWarning(UserWarning):
    """The check saw an error above the tolerance. The message gives the remedy."""


class InputWarning(UserWarning):
    """A file could be read in two ways. The message names the option that settles it."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """Sentences that list the near matches of `word`, then all the choices."""
    names = sorted(choices)
    near = difflib.get_close_matches(str(word).lower(), names, n=3)
    hint = f"Did you mean {' or '.join(map(repr, near))}? " if near else ""
    return f"{hint}Available: {', '.join(names) or 'none'}."
