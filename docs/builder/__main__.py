"""Build the manual as a site in build/docs. Any warning is an error."""

import argparse
import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

from docs.builder.demos import demo_pages, demo_scripts
from docs.builder.pages import ManualError, copy_pictures, manual_pages
from docs.builder.recording import record_demo
from docs.builder.reference import reference_pages

ROOT = Path(__file__).resolve().parents[2]
SOURCE_FOLDER = ROOT / "build/docs-source"
SITE_FOLDER = ROOT / "build/docs"

# An element that makes a browser fetch something from another host as it opens a page.
_REMOTE_RESOURCE = re.compile(r'<(?:script|img|link|iframe)\b[^>]*\b(?:src|href)="(?:https?:)?//')


def write_sources() -> None:
    """Write the tree of pages and pictures that Sphinx reads."""
    pages = manual_pages(ROOT) | demo_pages(ROOT) | reference_pages()
    for name, text in pages.items():
        file = SOURCE_FOLDER / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
    copy_pictures(ROOT, SOURCE_FOLDER)


def build_site() -> None:
    """Build the site from nothing, so that every run reports every warning."""
    for folder in (SOURCE_FOLDER, SITE_FOLDER):
        shutil.rmtree(folder, ignore_errors=True)
    write_sources()
    options = ["--quiet", "--fail-on-warning", "--conf-dir", str(Path(__file__).parent)]
    options += ["--doctree-dir", str(SOURCE_FOLDER / ".doctrees")]
    if build_main([*options, str(SOURCE_FOLDER), str(SITE_FOLDER)]) != 0:
        raise ManualError("Sphinx reported the faults above")
    for page in SITE_FOLDER.rglob("*.html"):
        if _REMOTE_RESOURCE.search(page.read_text(encoding="utf-8")):
            raise ManualError(f"{page}: loads something from the network")


def main() -> None:
    """Record the demos if that is asked for, and build the site."""
    scripts = {script.stem: script for script in demo_scripts(ROOT)}
    parser = argparse.ArgumentParser(prog="scripts/docs", description=__doc__)
    parser.add_argument(
        "--record",
        nargs="*",
        choices=list(scripts),
        metavar="DEMO",
        help="first run these demos, or all, and renew their pictures and output in docs/demos",
    )
    options = parser.parse_args()
    try:
        if options.record is not None:
            for name in options.record or scripts:
                print(f"Recording demos/{name}.py", flush=True)
                record_demo(scripts[name], ROOT / "docs/demos" / name)
        build_site()
    except ManualError as error:
        sys.exit(f"error: {error}")
    print(f"Open {SITE_FOLDER / 'index.html'}")


if __name__ == "__main__":
    main()
