"""A Sphinx extension that lets docstrings stay plain text, as `help` shows them."""

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sphinx.application import Sphinx

# The line that opens a section in Google's style, such as "Args:".
_SECTION_HEADING = re.compile(r"[A-Z]\w+:")
# A vertical bar outside inline code. Code is matched too, so that it is passed over.
_CODE_OR_BAR = re.compile(r"(`[^`]*`)|\|")
# Handlers run in ascending order of priority, and Napoleon's has the default of 500.
_BEFORE_NAPOLEON = 400


def to_restructured_text(lines: list[str]) -> list[str]:
    """Mark the indented formulas of a docstring as literal blocks, and escape absolute values."""
    converted = []
    in_description = True
    in_formula = False
    for previous, line in zip(["", *lines], lines, strict=False):
        if _SECTION_HEADING.fullmatch(line):
            in_description = False
        is_indented = line.startswith(" ")
        if in_description and is_indented and not previous and not in_formula:
            converted += [".. code-block:: text", ""]
            in_formula = True
        elif line and not is_indented:
            in_formula = False
        is_literal = in_formula or line.lstrip().startswith((">>>", "..."))
        converted.append(line if is_literal else _escape_bars(line))
    return converted


def _escape_bars(line: str) -> str:
    """Keep reStructuredText from reading |x| as a substitution."""
    return _CODE_OR_BAR.sub(lambda match: match[1] or r"\|", line)


def without_inferred_types(lines: list[str], kind: str) -> list[str]:
    """Keep Napoleon from reading the text before a colon as the type of a result.

    It does so in the first line of a property and of a Returns section. A colon in front declares
    an empty type, which leaves the type to the annotation.
    """
    converted = []
    describes_result = kind == "property"
    for line in lines:
        text = line.lstrip()
        if describes_result and ":" in text:
            converted.append(line.replace(text, f": {text}"))
        else:
            converted.append(line)
        describes_result = line in ("Returns:", "Yields:")
    return converted


def _process_docstring(
    app: "Sphinx", kind: str, name: str, item: Any, options: Any, lines: list[str]
) -> None:
    lines[:] = without_inferred_types(to_restructured_text(lines), kind)


def setup(app: "Sphinx") -> None:
    """Register the extension with Sphinx."""
    app.connect("autodoc-process-docstring", _process_docstring, priority=_BEFORE_NAPOLEON)
