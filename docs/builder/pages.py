"""The Markdown pages of the repository, with links and navigation as the site needs them.

The README is the front page, and its table of the manual's pages is the navigation. A link to any
other file or folder of the repository leads to a generated listing of it.
"""

import re
import shutil
from pathlib import Path

_PICTURE_SUFFIXES = {".png", ".gif", ".svg", ".jpg"}
# The lexers of Pygments by suffix. Any other file is listed as plain text.
_LANGUAGES = {".py": "python", ".toml": "toml", ".c": "c", ".cff": "yaml", ".sh": "sh"}

_FENCED_CODE = r"^ *```.*?^ *```"
_INLINE_CODE = r"`[^`\n]*`"
_RELATIVE_LINK = r"\]\((?!\w+:)(?P<path>[^)#\s]+)(?P<anchor>#[^)]*)?\)"
# Code is matched too, so that `f[0](x)` is passed over and not taken for a link.
_CODE_OR_LINK = re.compile(
    f"{_FENCED_CODE}|{_INLINE_CODE}|{_RELATIVE_LINK}", re.MULTILINE | re.DOTALL
)
# A row of a table whose first cell is a link to a page of the manual.
_NAVIGATION_ROW = re.compile(r"^\| *\[([^]]+)\]\(docs/([\w-]+)\.md\)", re.MULTILINE)


class ManualError(Exception):
    """A fault in the manual that keeps the site from being built."""


def manual_pages(root: Path) -> dict[str, str]:
    """Return the text of the front page, the manual's pages and the listings, by file name."""
    pages = {}
    pending = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    while pending:
        path = pending.pop()
        name = _source_name(root, path)
        if name in pages:
            continue
        text = path.read_text(encoding="utf-8") if path.suffix == ".md" else _listing(root, path)
        pages[name], targets = _with_site_links(root, path, text)
        pending += [target for target in targets if _source_name(root, target).startswith("files/")]
    pages["index.md"] += _navigation(root)
    return pages


def copy_pictures(root: Path, source_folder: Path) -> None:
    """Copy all pictures under docs/ to the same relative paths in Sphinx's source tree."""
    for file in root.glob("docs/**/*"):
        if file.suffix in _PICTURE_SUFFIXES:
            copy = source_folder / file.relative_to(root)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)


def code_block(code: str, language: str) -> str:
    """Return a fenced block of Markdown, whose fence is longer than any in ordinary code."""
    return f"`````{language}\n{code.rstrip()}\n`````\n"


def hidden_toctree(entries: list[str], caption: str = "") -> str:
    """Return a MyST directive that puts pages in the sidebar, but not in the text."""
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def _source_name(root: Path, path: Path) -> str:
    """Return the file in Sphinx's source tree that stands for a path of the repository."""
    relative = path.relative_to(root)
    if path == root / "README.md":
        return "index.md"
    if path == root / "demos":
        return "demos/index.md"
    if path.parent == root / "docs" and path.suffix == ".md":
        return path.name
    if path.parent == root / "demos" and path.suffix == ".py":
        return f"demos/{path.stem}.md"
    if path.suffix in _PICTURE_SUFFIXES:
        return relative.as_posix()
    return f"files/{relative.as_posix()}.md"


def _with_site_links(root: Path, page: Path, text: str) -> tuple[str, list[Path]]:
    """Point a page's relative links into the site. Also return the paths that they named."""
    targets = []

    def site_link(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        target = (page.parent / match["path"]).resolve()
        if not (target.exists() and target.is_relative_to(root)):
            raise ManualError(f"{page.relative_to(root)}: {match['path']} is not in the repository")
        targets.append(target)
        return f"](/{_source_name(root, target)}{match['anchor'] or ''})"

    return _CODE_OR_LINK.sub(site_link, text), targets


def _listing(root: Path, path: Path) -> str:
    """Return a page that shows the text of a file, or the names in a folder."""
    if path.is_dir():
        names = [file.name for file in path.iterdir() if file.name != "__pycache__"]
        content = "\n".join(sorted(names))
    else:
        content = path.read_text(encoding="utf-8")
    # A listing is reached by its links alone, and would crowd the manual out of search results.
    front_matter = "---\norphan: true\nnosearch: true\n---\n"
    block = code_block(content, _LANGUAGES.get(path.suffix, "text"))
    return f"{front_matter}# `{path.relative_to(root)}`\n\n{block}"


def _navigation(root: Path) -> str:
    """Return the sidebar: a group for each section of the README that has a table of pages."""
    readme = (root / "README.md").read_text(encoding="utf-8")
    unlisted = {page.stem for page in root.glob("docs/*.md")}
    groups = []
    for section in re.split(r"^#+ ", readme, flags=re.MULTILINE):
        heading, _, body = section.partition("\n")
        entries = []
        for title, name in _NAVIGATION_ROW.findall(body):
            if name in unlisted:
                unlisted.remove(name)
                entries.append(f"{title} <{name}>")
        if entries:
            groups.append(hidden_toctree(entries, caption=heading))
    if unlisted:
        files = ", ".join(f"docs/{name}.md" for name in sorted(unlisted))
        raise ManualError(
            f"{files}: not in the navigation; add a row to the README's table of pages"
        )
    groups.append(hidden_toctree(["demos/index", "reference/index"], caption="Code"))
    return "".join(groups)
