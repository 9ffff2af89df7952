"""The API reference: a page for each name in `slq_fenicsx.__all__`, filled by autodoc."""

import inspect
import typing
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeAliasType

import slq_fenicsx as slq
from docs.builder.pages import hidden_toctree

_INTRODUCTION = """\
# API reference

These are all the public names of `slq_fenicsx`, with the text that `help` shows for each.
[Python API](/api.md) shows how they work together. The examples assume
`import slq_fenicsx as slq`.
"""
_FUNCTIONS = "Functions"
_CONSTRUCTED = "Problems, devices and controllers"
_RETURNED = "Results"
_EXCEPTIONS = "Errors and warnings"
_ALIASES_INTRODUCTION = (
    "The signatures use these abbreviations. They are not exported, since nothing needs to import "
    "them."
)


def reference_pages() -> dict[str, str]:
    """Return the text of each page of the reference and of their index, by file name."""
    objects = {name: getattr(slq, name) for name in slq.__all__ if not name.startswith("_")}
    pages = {}
    rows = defaultdict(list)
    entries = defaultdict(list)
    for name, item in objects.items():
        group = _group(item)
        # `design` and `Design` need separate folders where file names ignore case.
        page = f"{'functions' if group == _FUNCTIONS else 'classes'}/{name}"
        pages[f"reference/{page}.rst"] = _page(name, [_directive(name, item)])
        summary, _, _ = inspect.getdoc(item).partition("\n")
        rows[group].append(f"| [`{name}`]({page}.rst) | {summary} |")
        entries[group].append(page)

    lines = [_INTRODUCTION]
    for group in (_FUNCTIONS, _CONSTRUCTED, _RETURNED, _EXCEPTIONS):
        lines += [f"## {group}\n", "| name | summary |", "| --- | --- |", *rows[group]]
        lines.append(hidden_toctree(entries[group]))
    lines += ["## Types\n", "[Type aliases](aliases.rst) explains names such as `FieldLike`."]
    lines.append(hidden_toctree(["aliases"]))
    pages["reference/index.md"] = "\n".join(lines)
    pages["reference/aliases.rst"] = _aliases_page(list(objects.values()))
    return pages


def _group(item: Any) -> str:
    """Return the heading under which an object is listed."""
    if not inspect.isclass(item):
        return _FUNCTIONS
    if issubclass(item, BaseException):
        return _EXCEPTIONS
    # Only a class that users construct describes its arguments.
    return _CONSTRUCTED if "\nArgs:\n" in inspect.getdoc(item) else _RETURNED


def _page(title: str, blocks: list[str]) -> str:
    """Return a page of reStructuredText, which is the markup that autodoc writes."""
    return "\n\n".join([f"{title}\n{'=' * len(title)}", *blocks]) + "\n"


def _directive(name: str, item: Any) -> str:
    """Return the directive of autodoc that describes one public object."""
    group = _group(item)
    if group == _FUNCTIONS:
        return f".. autofunction:: slq_fenicsx.{name}"
    if group == _EXCEPTIONS:
        return f".. autoexception:: slq_fenicsx.{name}\n   :show-inheritance:"
    # The constructor of a result is private, so its signature is left empty.
    signature = "()" if group == _RETURNED else ""
    directive = f".. autoclass:: slq_fenicsx.{name}{signature}"
    if members := _members(item):
        directive += f"\n   :members: {', '.join(members)}"
    return directive


def _members(cls: type) -> dict[str, Any]:
    """Return the function behind each public method and property that the package gives a class."""
    functions = {}
    for name, member in inspect.getmembers_static(cls):
        function = getattr(member, "fget", None) or getattr(member, "func", None) or member
        function = inspect.unwrap(function)
        is_ours = inspect.isfunction(function) and function.__module__.startswith(slq.__name__)
        if is_ours and not name.startswith("_"):
            functions[name] = function
    return functions


def _aliases_page(objects: list[Any]) -> str:
    """Return a page with every type alias that the signatures of these objects lead to."""
    aliases = set()
    for item in objects:
        annotated = [item]
        if inspect.isclass(item):
            annotated += _members(item).values()
            if _group(item) == _CONSTRUCTED:
                annotated.append(item.__init__)
        for owner in annotated:
            for annotation in inspect.get_annotations(owner).values():
                aliases.update(_aliases_in(annotation))
    directives = [
        f".. autotype:: {alias.__module__}.{alias.__name__}"
        for alias in sorted(aliases, key=lambda alias: alias.__name__)
    ]
    return _page("Type aliases", [_ALIASES_INTRODUCTION, *directives])


def _aliases_in(annotation: Any) -> Iterator[TypeAliasType]:
    """Yield the package's type aliases in an annotation, and those that they refer to."""
    if isinstance(annotation, TypeAliasType) and annotation.__module__.startswith(slq.__name__):
        yield annotation
        yield from _aliases_in(annotation.__value__)
    for argument in typing.get_args(annotation):
        yield from _aliases_in(argument)
