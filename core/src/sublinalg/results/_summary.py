"""The text of a result's summary, which notebooks and the command line share."""

from typing import Any

_MOST_ITEMS = 6  # as many numbers as fit on a line


def brief(value: Any, style: str = ".6g") -> str:
    """A value of a summary as text, with numbers in `style`. A long list loses its middle."""
    if not isinstance(value, list | tuple):
        return format(value, style) if isinstance(value, float | complex) else str(value)
    if len(value) > _MOST_ITEMS:
        value = [*value[: _MOST_ITEMS - 1], "...", value[-1]]
    return ", ".join(brief(item, style) for item in value) or "none"


def facts_of(result: Any) -> dict[str, Any]:
    """`result.summary()`, but for the lists if `result.printed()` has them as a table."""
    found: dict[str, Any] = result.summary()
    if not hasattr(result, "printed"):
        return found
    return {k: v for k, v in found.items() if k == "shape" or not isinstance(v, list | tuple)}
