"""Where the first-party plugins live, so that an error can say what to install."""

import functools
import json
from importlib import resources


@functools.cache
def first_party() -> dict[str, dict[str, str]]:
    """For each entry-point group, the folder of each name. It is gathered from the manifests."""
    return dict(json.loads(resources.files(__package__).joinpath("hints.json").read_bytes()))


def install_hint(group: str, name: str) -> str | None:
    folder = first_party().get(group, {}).get(name)
    return folder and (
        f"It comes with the plugin sublinalg-{folder.partition('/')[2]}: "
        f"run `pip install ./plugins/{folder}` in a checkout of sublinalg."
    )
