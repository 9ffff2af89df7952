"""The scopes of an Abaqus deck. The model and each instance have their own labels and sets."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.meshing.formats.abaqus.element_types import AbaqusElementShape, element_shape
from slq_fenicsx.meshing.formats.abaqus.frames import local_to_global, to_cartesian
from slq_fenicsx.meshing.formats.abaqus.keywords import Keyword, parse_floats
from slq_fenicsx.meshing.records import MeshFileError
from slq_fenicsx.runtime.arrays import Array

# Keywords that generate or move nodes or elements. Ignoring one would give a wrong mesh.
_GEOMETRY_KEYWORDS = (
    "NGEN",
    "NFILL",
    "NCOPY",
    "NMAP",
    "ELGEN",
    "ELCOPY",
    "ADJUST",
    "IMPERFECTION",
    "IMPORT",
    "SYMMETRICMODELGENERATION",
    "PARAMETERSHAPEVARIATION",
    "REFINEMESH",
)
# The kind of set that the data lines of a *SURFACE refer to, by its TYPE.
_SET_KEYWORD_BY_SURFACE_TYPE = {"ELEMENT": "ELSET", "NODE": "NSET"}


class AbaqusElement(NamedTuple):
    """An element's type in capitals, its kind (None for springs and their like), and its nodes."""

    type_name: str
    kind: str | None
    node_labels: list[int]


class SetKey(NamedTuple):
    """The identity of a set: NSET, ELSET or SURFACE, and its name in capitals."""

    keyword: str
    upper_name: str


@dataclass(frozen=True)
class SetMembers:
    """Some nodes or elements of one scope that are in a set.

    Attributes:
        scope: The scope that the labels belong to.
        are_nodes: Whether the labels are those of nodes, and not of elements.
        labels: The labels.
        side: In a surface, the label of the elements' side, such as S1 or SPOS.
        is_undefined: Whether this stands for a reference to a set that the deck does not define.
    """

    scope: "AbaqusScope"
    are_nodes: bool
    labels: list[int] | range
    side: str | None = None
    is_undefined: bool = False


@dataclass
class AbaqusSet:
    """A node set, element set or surface, with its name as the deck first spells it."""

    name: str
    members: list[SetMembers] = field(default_factory=list)


class AbaqusScope:
    """The nodes, elements and sets of one instance, or of the model around the instances.

    Attributes:
        name: The instance's name, or the empty string for the model.
        node_labels: The label of each node.
        points: The coordinates of each node, shape (nodes, 3).
        elements: The elements, by label.
        sets: The node sets, element sets and surfaces.
    """

    def __init__(self, name: str, instances: dict[str, "AbaqusScope"]) -> None:
        """Start an empty scope, whose sets may refer to `instances` by their names in capitals."""
        self.name = name
        self.node_labels: list[int] = []
        self.points: Array = np.zeros((0, 3))
        self.elements: dict[int, AbaqusElement] = {}
        self.sets: dict[SetKey, AbaqusSet] = {}
        self._instances = instances
        self._coordinate_system = Keyword("SYSTEM", {})

    def read(self, keyword: Keyword) -> None:
        """Add what a keyword defines. Keywords that have no bearing on the mesh are skipped."""
        match keyword.name:
            case "NODE":
                self._read_nodes(keyword)
            case "ELEMENT":
                self._read_elements(keyword)
            case "NSET" | "ELSET":
                self._read_set(keyword)
            case "SURFACE":
                self._read_surface(keyword)
            case "SYSTEM":
                self._coordinate_system = keyword
            case name if name in _GEOMETRY_KEYWORDS:
                raise MeshFileError(
                    f"*{name} changes the geometry, and is not supported; import the file into "
                    "Abaqus/CAE and write it again"
                )

    def _add_to_set(self, set_keyword: str, name: str | None, members: list[SetMembers]) -> None:
        if name:
            key = SetKey(set_keyword, name.upper())
            self.sets.setdefault(key, AbaqusSet(name)).members.extend(members)

    def _read_nodes(self, keyword: Keyword) -> None:
        keyword.check_parameters("NSET", "SYSTEM")
        rows = list(keyword.rows())
        labels = [int(label) for label, *_ in rows]
        points = np.reshape([parse_floats(coordinates, 3) for _, *coordinates in rows], (-1, 3))
        points = local_to_global(to_cartesian(points, keyword), self._coordinate_system)
        self.node_labels += labels
        self.points = np.vstack([self.points, points])
        members = SetMembers(self, are_nodes=True, labels=labels)
        self._add_to_set("NSET", keyword.parameters.get("NSET"), [members])

    def _read_elements(self, keyword: Keyword) -> None:
        keyword.check_parameters("TYPE", "ELSET")
        type_name = keyword.parameters["TYPE"]
        shape = element_shape(type_name)
        upper_type_name = type_name.upper()
        labels = []
        # An element's label and nodes, which may run over several lines.
        record: list[str] = []
        for row in keyword.rows():
            record += [word for word in row if word]
            if len(record) > shape.node_count:
                node_labels = _parse_element_nodes(record, shape, type_name)
                label = int(record[0])
                labels.append(label)
                self.elements[label] = AbaqusElement(upper_type_name, shape.kind, node_labels)
                record = []
        if record:
            raise MeshFileError(f"it is truncated: element {record[0]} lacks nodes")
        members = SetMembers(self, are_nodes=False, labels=labels)
        self._add_to_set("ELSET", keyword.parameters.get("ELSET"), [members])

    def _read_set(self, keyword: Keyword) -> None:
        """Read an *NSET or *ELSET."""
        keyword.check_parameters("NSET", "ELSET", "INSTANCE", "GENERATE", "INTERNAL", "UNSORTED")
        parameters = keyword.parameters
        owner = self._instance(parameters["INSTANCE"]) if "INSTANCE" in parameters else self
        if keyword.name == "NSET" and "ELSET" in parameters:
            members = owner._nodes_of_element_set(parameters["ELSET"])
        elif "GENERATE" in parameters:
            members = owner._generated_members(keyword)
        else:
            members = owner._listed_members(keyword)
        self._add_to_set(keyword.name, parameters[keyword.name], members)

    def _nodes_of_element_set(self, set_name: str) -> list[SetMembers]:
        node_members = []
        for element_members in self._resolve("ELSET", set_name):
            scope = element_members.scope
            node_labels = []
            for label in element_members.labels:
                if label in scope.elements:
                    node_labels += scope.elements[label].node_labels
            node_members.append(replace(element_members, are_nodes=True, labels=node_labels))
        return node_members

    def _generated_members(self, keyword: Keyword) -> list[SetMembers]:
        """Parse data lines that each hold a first label, a last one, and an optional step."""
        members = []
        for row in keyword.rows():
            first, last, *steps = (int(word or 1) for word in row[:3])
            step = steps[0] if steps else 1
            labels = range(first, last + 1, step or 1)
            members.append(SetMembers(self, are_nodes=keyword.name == "NSET", labels=labels))
        return members

    def _listed_members(self, keyword: Keyword) -> list[SetMembers]:
        """Parse data lines that hold labels and the names of other sets."""
        words = [word for row in keyword.rows() for word in row if word]
        labels = [int(word) for word in words if word.isdecimal()]
        members = [SetMembers(self, are_nodes=keyword.name == "NSET", labels=labels)]
        for word in words:
            if not word.isdecimal():
                members += self._resolve(keyword.name, word)
        return members

    def _read_surface(self, keyword: Keyword) -> None:
        """Read a *SURFACE. One of an unsupported type is left empty, and so gets a warning."""
        parameters = keyword.parameters
        set_keyword = _SET_KEYWORD_BY_SURFACE_TYPE.get(parameters.get("TYPE", "ELEMENT").upper())
        is_derived = "COMBINE" in parameters or "CROP" in parameters
        members = []
        if set_keyword and not is_derived:
            for reference, *options in keyword.rows():
                side = options[0].upper() if options else ""
                for part in self._resolve(set_keyword, reference):
                    members.append(replace(part, side=side))
        self._add_to_set("SURFACE", parameters.get("NAME"), members)

    def _instance(self, name: str) -> "AbaqusScope":
        if name.upper() not in self._instances:
            raise MeshFileError(f"it refers to an instance {name} that it does not define")
        return self._instances[name.upper()]

    def _resolve(self, set_keyword: str, reference: str) -> list[SetMembers]:
        """Return what a label or the name of a set refers to. Either may start with "instance."."""
        name = reference.replace('"', "")
        if not name:
            return []
        if name.isdecimal():
            return [SetMembers(self, are_nodes=set_keyword == "NSET", labels=[int(name)])]
        key = SetKey(set_keyword, name.upper())
        if key in self.sets:
            return list(self.sets[key].members)
        instance_name, _, name_in_instance = name.partition(".")
        if name_in_instance and instance_name.upper() in self._instances:
            return self._instance(instance_name)._resolve(set_keyword, name_in_instance)
        return [SetMembers(self, are_nodes=False, labels=[], is_undefined=True)]


def _parse_element_nodes(record: list[str], shape: AbaqusElementShape, type_name: str) -> list[int]:
    """Return the node labels in an element's record, which starts with the element's own label."""
    label, *words = record
    if shape.kind is None:
        # A spring may end on another instance's node, written "instance.label".
        return [int(word) for word in words if word.isdecimal()]

    # A beam may list one more node, which gives its orientation.
    max_word_count = shape.node_count + 1 if shape.kind == "line" else shape.node_count
    if len(words) > max_word_count:
        raise MeshFileError(
            f"element {label} does not have the {shape.node_count} nodes of {type_name}"
        )
    words = words[: shape.node_count]
    if not all(map(str.isdecimal, words)):
        raise MeshFileError(f"element {label} joins instances, which is not supported")
    return list(map(int, words))
