"""MkDocs hooks: pages from the top folder, the examples' output, and the component reference."""

import html
import inspect
import json
import re
import textwrap
import tomllib
from pathlib import Path

from _examples import filled
from mkdocs.structure.files import File

import sublinalg as sla
from sublinalg_studies import tables

FROM_THE_TOP = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
CLASSES = {"Basic": "LowRkEx", "Additional": "SuperfastTable"}


def on_files(files, config):
    for source, name in FROM_THE_TOP.items():
        text = (Path(config.docs_dir).parent / source).read_text(encoding="utf-8")
        text = text.replace("](docs/", "](").replace("](CONTRIBUTING", "](contributing")
        files.append(File.generated(config, name, content=text))
    for page in files.documentation_pages():
        if page.src_uri.startswith("examples/"):
            page.content_string, pictures = filled(page.content_string)
            for name, picture in pictures.items():
                files.append(File.generated(config, f"examples/{name}", content=picture))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"^<!-- check\s.*?-->\n", "", markdown, flags=re.DOTALL | re.MULTILINE)
    markdown = markdown.replace("```output\n", "```{ .text .output }\n")
    markdown = re.sub(r"<!-- components: (.*) -->", lambda m: "\n\n".join(listed(m[1])), markdown)
    return re.sub("<!-- classes -->", lambda _: "\n\n".join(classes()), markdown)


def on_page_content(content, **_):
    return re.sub(r"<table>.*?</table>", lambda table: labelled(table[0]), content, flags=re.DOTALL)


def labelled(table):
    """Each cell gets its column's heading, so that a phone can show a row as a card."""
    headings = [re.sub("<.*?>", "", one) for one in re.findall(r"<th\b.*?>(.*?)</th>", table)]
    if len(headings) < 3:
        return table
    labels = iter([html.escape(html.unescape(one)) for one in headings] * table.count("<tr"))
    return re.sub(r"<td\b", lambda _: f'<td data-label="{next(labels)}"', table)


def listed(kinds):
    for kind in kinds.split():
        registry = sla.registry.kinds()[kind]
        yield f"## {kind.replace('_', ' ').capitalize()}"
        for name in registry.names():
            component = registry.create(name)
            reads = "Sublinear at its defaults. " * bool(getattr(component, "sublinear", False))
            yield f"### `{name}`"
            yield literal(inspect.getdoc(registry.get(name)) or "")
            options = sla.registry.describe(component)
            del options["name"]
            if options:
                shown = (f"`{key}={json.dumps(value)}`" for key, value in options.items())
                yield f"Options: {', '.join(shown)}."
            yield f"*{reads}From `{registry.get(name).__module__.partition('.')[0]}`.*"


def classes():
    paths = {table.label: table.path for table in tables()}
    for group, label in CLASSES.items():
        stacks = tomllib.loads(paths[label].read_text(encoding="utf-8"))["stacks"]
        for name, stack in stacks.items():
            text = textwrap.fill(
                json.dumps(stack["algorithm"]["multiplier"]), 80, break_on_hyphens=False
            )
            yield f"**{group} {name}**\n\n```json\n{text}\n```"


def literal(text):
    """Formulas outside backticks keep their asterisks and brackets."""
    return re.sub(r"(`[^`]*`)|[*\[\]]", lambda match: match[1] or "\\" + match[0], text)
