"""MkDocs hooks. They add the pages that live outside docs/, and the reference, so that one Markdown serves both the
repository and the site."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import torchmg

ROOT = Path(__file__).parents[1]
AT_THE_ROOT = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}
INTERFACE = ROOT / "tests" / "release" / "interface.txt"
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
# Names that differ only in case, such as Solver and solve, could share a file on some systems.
API = {name: f"api/{'class-' * name[0].isupper()}{name}.md" for name in sorted(torchmg.__all__, key=str.lower)}


def on_config(config: Any) -> None:
    examples = [{path.name: f"examples/{path.stem}.md"} for path in EXAMPLES]
    functions = [{name: page} for name, page in API.items()]
    config.nav += [
        {"Examples": [*examples, {"Config files": "configs.md"}]},
        {"Functions and classes": [*functions, {"All signatures": "signatures.md"}]},
    ]


def on_files(files: Any, config: Any) -> Any:
    pages = {page: (ROOT / name).read_text() for page, name in AT_THE_ROOT.items()}
    pages |= {f"examples/{path.stem}.md": _listing(path, "#", "python") for path in EXAMPLES}
    configs = (_listing(path, "##", "yaml") for path in sorted((ROOT / "configs").glob("*.yaml")))
    pages |= {"configs.md": "# Config files\n\n" + "".join(configs), "signatures.md": _listing(INTERFACE, "#", "text")}
    pages |= {page: _reference(name) for name, page in API.items()}
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri in AT_THE_ROOT:
        markdown = markdown.replace("](docs/", "](").replace("](CONTRIBUTING.md", "](contributing.md")
    # A page in a section is two folders below the repository's root, and one below the site's.
    markdown = markdown.replace("](../../README.md", "](../index.md")
    markdown = markdown.replace("](../../configs)", "](../configs.md)")
    markdown = markdown.replace("](../../tests/release/interface.txt)", "](../signatures.md)")
    markdown = re.sub(r"\]\(\.\./\.\./examples/(\w+)\.py\)", r"](../examples/\1.md)", markdown)
    return re.sub(r"^<!-- .* -->$", "", markdown, flags=re.MULTILINE)  # A table cannot start right after a comment.


def _listing(path: Path, heading: str, language: str) -> str:
    return f"{heading} {path.relative_to(ROOT)}\n\n```{language}\n{path.read_text()}```\n\n"


def _reference(name: str) -> str:
    """Of a class's members, only those that are promised to stay."""
    members = dict.fromkeys(re.findall(rf"^{name}\.(\w+)", INTERFACE.read_text(), re.MULTILINE))
    return (
        f"::: torchmg.{name}\n    options:\n      inherited_members: true\n      members: {list(members) or 'false'}\n"
    )
