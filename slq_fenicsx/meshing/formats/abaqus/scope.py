"""The nodes, elements and sets of one instance, or of the model around the instances."""

from dataclasses import dataclass, field

import numpy as np

from slq_fenicsx.meshing.elements import MeshFileError
from slq_fenicsx.meshing.formats.abaqus.element_types import element_type
from slq_fenicsx.meshing.formats.abaqus.frames import cartesian, from_local, numbers
from slq_fenicsx.meshing.formats.abaqus.keywords import Keyword
from slq_fenicsx.runtime.arrays import Array

_CHANGES_GEOMETRY = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "ADJUST", "IMPERFECTION", "IMPORT"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION", "REFINEMESH"),
)


@dataclass(frozen=True)
class Members:
    """Some nodes or elements, by their labels in a scope. A surface names a side of them too."""

    scope: "Scope"
    of_nodes: bool
    labels: list[int] | range
    side: str | None = None


@dataclass
class Set:
    name: str
    members: list[Members] = field(default_factory=list)


class Scope:
    def __init__(self, name: str, instances: dict[str, "Scope"]) -> None:
        self.name = name
        self._instances = instances
        self.labels: list[int] = []
        self.points: Array = np.zeros((0, 3))
        #: Kind and nodes, by label. Springs and their like have no kind.
        self.elements: dict[int, tuple[str | None, list[int]]] = {}
        #: The name of each element's type, by label.
        self.types: dict[int, str] = {}
        #: By keyword and name in capitals, since Abaqus ignores letter case.
        self.sets: dict[tuple[str, str], Set] = {}
        self._system = Keyword("SYSTEM", {})

    def read(self, keyword: Keyword) -> None:
        match keyword.name:
            case "NODE":
                self._nodes(keyword)
            case "ELEMENT":
                self._elements(keyword)
            case "NSET" | "ELSET":
                self._listed_set(keyword)
            case "SURFACE":
                self._surface(keyword)
            case "SYSTEM":
                self._system = keyword
            case name if name in _CHANGES_GEOMETRY:
                raise MeshFileError(
                    f"*{name} changes the geometry, and is not supported; import the file into "
                    "Abaqus/CAE and write it again"
                )

    def _add(self, kind: str, name: str | None, members: list[Members]) -> None:
        if name:
            self.sets.setdefault((kind, name.upper()), Set(name)).members += members

    def _nodes(self, keyword: Keyword) -> None:
        keyword.allow("NSET", "SYSTEM")
        rows = list(keyword.rows())
        labels = [int(row[0]) for row in rows]
        points = np.reshape([numbers(row[1:], 3) for row in rows], (-1, 3))
        self.labels += labels
        self.points = np.vstack([self.points, from_local(cartesian(points, keyword), self._system)])
        self._add("NSET", keyword.parameters.get("NSET"), [Members(self, True, labels)])

    def _elements(self, keyword: Keyword) -> None:
        keyword.allow("TYPE", "ELSET")
        kind, count = element_type(name := keyword.parameters["TYPE"]) or (None, 0)
        labels = []
        record = []
        for row in keyword.rows():
            record += [word for word in row if word]
            if len(record) <= count:
                continue
            # A beam may list one more node, which gives its orientation.
            if kind and len(record) > count + 1 + (kind == "line"):
                raise MeshFileError(
                    f"element {record[0]} does not have the {count} nodes of {name}"
                )
            words = record[1 : count + 1] if kind else filter(str.isdecimal, record[1:])
            if kind and not all(map(str.isdecimal, words)):
                raise MeshFileError(f"element {record[0]} joins instances, which is not supported")
            labels.append(int(record[0]))
            self.elements[labels[-1]] = (kind, list(map(int, words)))
            record = []
        self.types |= dict.fromkeys(labels, name.upper())
        if record:
            raise MeshFileError(f"it is truncated: element {record[0]} lacks nodes")
        self._add("ELSET", keyword.parameters.get("ELSET"), [Members(self, False, labels)])

    def _listed_set(self, keyword: Keyword) -> None:
        keyword.allow("NSET", "ELSET", "INSTANCE", "GENERATE", "INTERNAL", "UNSORTED")
        kind = keyword.name
        given = keyword.parameters
        home = self._instance(given["INSTANCE"]) if "INSTANCE" in given else self
        members = []
        if kind == "NSET" and "ELSET" in given:
            for part in home._named("ELSET", given["ELSET"]):
                elements = (part.scope.elements.get(label, (None, [])) for label in part.labels)
                members.append(Members(part.scope, True, [n for _, row in elements for n in row]))
        elif "GENERATE" in given:
            for row in keyword.rows():
                first, last, step = (int(word or 1) for word in [*row, "1"][:3])
                members.append(Members(home, kind == "NSET", range(first, last + 1, step or 1)))
        else:
            words = [word for row in keyword.rows() for word in row if word]
            members.append(Members(home, kind == "NSET", [int(w) for w in words if w.isdecimal()]))
            members += [part for w in words if not w.isdecimal() for part in home._named(kind, w)]
        self._add(kind, given[kind], members)

    def _surface(self, keyword: Keyword) -> None:
        given = keyword.parameters
        members = []
        kind = {"ELEMENT": "ELSET", "NODE": "NSET"}.get(given.get("TYPE", "ELEMENT").upper())
        # Any other kind is left empty, and so gets a warning.
        if kind and not given.keys() & {"COMBINE", "CROP"}:
            for name, side, *_ in ([*row, ""] for row in keyword.rows()):
                parts = self._named(kind, name)
                members += [Members(p.scope, p.of_nodes, p.labels, side.upper()) for p in parts]
        self._add("SURFACE", given.get("NAME"), members)

    def _instance(self, name: str) -> "Scope":
        if name.upper() not in self._instances:
            raise MeshFileError(f"it refers to an instance {name} that it does not define")
        return self._instances[name.upper()]

    def _named(self, kind: str, reference: str) -> list[Members]:
        """A label or a set, perhaps as instance.name."""
        name = reference.replace('"', "")
        if name.isdecimal():
            return [Members(self, kind == "NSET", [int(name)])]
        if (kind, name.upper()) in self.sets:
            return list(self.sets[kind, name.upper()].members)
        instance, _, inner = name.partition(".")
        if inner and instance.upper() in self._instances:
            return self._instance(instance)._named(kind, inner)
        # Nothing is known of it, so the set that refers to it is not offered.
        return [Members(self, False, [], side="undefined")] if name else []
