"""Messages spell options as Python does. On the command line they become flags."""

import ast
import re
import shlex
from collections.abc import Mapping

from sublinalg.tasks import TableOptions

_TEXT = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_VALUE = rf"(?:{_TEXT}|True|False|-?[0-9]+(?![0-9]*(?:\.[0-9]|e))|\[(?:{_TEXT}|[-+0-9.e, ])*\])"
TABLE_FLAGS = {name: name for name in TableOptions.__annotations__}


def with_flags(message: str, flags: Mapping[str, str]) -> str:
    """With `name` in backquotes and name=value as flags, for the names that have one."""
    if not flags:
        return message
    names = "|".join(flags)
    setting = rf"(?<!\S)(?:{names})={_VALUE}"

    def spelled(found: re.Match[str]) -> str:
        if found[1]:
            return "--" + flags[found[1]].replace("_", "-")
        settings = (one.partition("=") for one in re.findall(setting, found[0]))
        try:
            return " ".join(
                _flag(flags[key], ast.literal_eval(value)) for key, _, value in settings
            )
        except (SyntaxError, ValueError):  # it was a file's text, and no advice
            return found[0]

    return re.sub(rf"`({names})`|{setting}(?:, {setting})*", spelled, message)


def _flag(name: str, value: object) -> str:
    name = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    words = list(map(str, value if isinstance(value, list) else [value]))
    groups = words if any("," in word for word in words) else [",".join(words)]
    return " ".join(f"--{name} {shlex.quote(group)}" for group in groups)
