"""The public API stays described, its types are exported, and its examples run."""

import dataclasses
import doctest
import inspect
import re
import typing

import pytest

import slq_fenicsx as slq

# The calls that a user starts with. Each must have an example.
MAIN_CALLS = [
    "Controller",
    "Plant",
    "Problem",
    "Solution.feedback",
    "Solution.path",
    "Solution.sample",
    "StationaryController",
    "design",
    "modes",
    "place",
    "read_mesh",
    "response",
    "solve",
    "taylor_test",
    "write_paraview",
]
# Methods that cannot fail, and so have no Raises section.
INFALLIBLE = {"Controller.reset", "StationaryController.reset", "Design.cost_by_shift"}


def is_ours(item):
    return getattr(item, "__module__", "").startswith("slq_fenicsx")


def public_api():
    """Return the public classes, functions and methods, and the getters of properties, by name."""
    classes = {}
    functions = {}
    properties = {}
    for name in set(slq.__all__) - {"__version__"}:
        item = getattr(slq, name)
        if not inspect.isclass(item):
            functions[name] = item
            continue
        classes[name] = item
        for member_name, member in inspect.getmembers_static(item):
            getter = getattr(member, "fget", None) or getattr(member, "func", None)
            function = inspect.unwrap(getter or member)
            if inspect.isfunction(function) and is_ours(function) and member_name[0] != "_":
                (properties if getter else functions)[f"{name}.{member_name}"] = function
    return classes, functions, properties


CLASSES, FUNCTIONS, PROPERTIES = public_api()
EVERYTHING = CLASSES | FUNCTIONS | PROPERTIES


def own_docstring(item):
    """Return an object's docstring. One that it would inherit does not count."""
    return inspect.cleandoc(item.__doc__ or "")


def section(item, heading):
    """Return the indented text below a heading of a docstring, or "" if there is none."""
    match = re.search(rf"^{heading}:\n((?: .*\n?|\n)+)", own_docstring(item), re.MULTILINE)
    return match[1] if match else ""


def described_names(item, heading):
    """Return the names that a section such as Args describes."""
    return set(re.findall(r"^    (\w+): \S", section(item, heading), re.MULTILINE))


def argument_names(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


def attribute_names(cls):
    """Return the fields of a record, or else the public attributes that its constructors set."""
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    elif issubclass(cls, tuple):
        names = cls._fields
    else:
        constructors = [base.__init__ for base in cls.__mro__ if is_ours(base.__init__)]
        source = "".join(map(inspect.getsource, constructors))
        names = re.findall(r"self\.(\w+)(?::[^=\n]+)? = ", source)
    return {name for name in names if not name.startswith("_")}


def classes_in(annotation):
    """Yield the package's classes that a type annotation mentions, also through aliases."""
    if isinstance(annotation, typing.TypeAliasType):
        yield from classes_in(annotation.__value__)
        return
    origin = typing.get_origin(annotation) or annotation
    if inspect.isclass(origin) and is_ours(origin):
        yield origin
    parts = annotation if isinstance(annotation, list) else typing.get_args(annotation)
    for part in parts:
        yield from classes_in(part)


def test_the_search_finds_every_kind_of_member():
    assert {"solve", "Solution.sample", "Controller.load"} <= FUNCTIONS.keys()
    assert {"Solution.expected_cost", "History.values"} <= PROPERTIES.keys()
    assert {"tau", "sensor_names"} <= attribute_names(slq.Controller)


def test_everything_starts_with_a_summary_of_one_line():
    summary = re.compile(r"[A-Z].*\.(\n\n|$)")
    assert [
        name for name, item in EVERYTHING.items() if not summary.match(own_docstring(item))
    ] == []


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_a_function_describes_its_arguments_result_and_errors(name):
    function = FUNCTIONS[name]
    assert described_names(function, "Args") == argument_names(function)
    has_result = inspect.signature(function).return_annotation not in (None, "None")
    assert bool(section(function, "Returns") or section(function, "Yields")) == has_result
    assert bool(described_names(function, "Raises")) == (name not in INFALLIBLE)


@pytest.mark.parametrize("name", sorted(CLASSES))
def test_a_class_describes_its_arguments_and_attributes(name):
    cls = CLASSES[name]
    arguments = described_names(cls, "Args")
    attributes = described_names(cls, "Attributes")
    # A class without Args is a result, which users do not construct.
    if arguments:
        assert arguments == argument_names(cls)
    assert attribute_names(cls) <= arguments | attributes
    assert attributes <= attribute_names(cls) | set(dir(cls))


def test_the_types_that_reach_users_are_exported():
    reached = set()
    for item in EVERYTHING.values():
        for name, annotation in typing.get_type_hints(item).items():
            if not name.startswith("_"):
                reached.update(cls.__name__ for cls in classes_in(annotation))
    assert {"CostMap", "Progress", "Tag"} <= reached
    assert reached - set(slq.__all__) == set()


def test_the_errors_that_docstrings_name_are_exported_or_built_in():
    named = set().union(*(described_names(item, "Raises") for item in EVERYTHING.values()))
    assert named - {"OSError"} <= set(slq.__all__)


def test_the_main_calls_have_an_example():
    assert [name for name in MAIN_CALLS if ">>>" not in section(EVERYTHING[name], "Example")] == []


@pytest.mark.parametrize(
    "name", sorted(name for name, item in EVERYTHING.items() if ">>>" in own_docstring(item))
)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    """An example is given only `slq`. Those of `Solution` continue the example of `solve`."""
    monkeypatch.chdir(tmp_path)
    parser = doctest.DocTestParser()
    namespace = {"slq": slq}
    owners = ["solve", name] if name.startswith("Solution.") else [name]
    for owner in owners:
        example = parser.get_doctest(own_docstring(EVERYTHING[owner]), namespace, owner, None, 0)
        assert doctest.DocTestRunner(verbose=False).run(example, clear_globs=False).failed == 0
        namespace = example.globs
