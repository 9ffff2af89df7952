"""Assembling the parts, instances and sets of an Abaqus input file into one mesh."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.formats.abaqus.frames import position_instance
from slq_fenicsx.meshing.formats.abaqus.keywords import Keyword, read_keywords
from slq_fenicsx.meshing.formats.abaqus.numbering import NumberedScope
from slq_fenicsx.meshing.formats.abaqus.scope import AbaqusScope, AbaqusSet, SetKey
from slq_fenicsx.meshing.formats.decks import unapplied_feature_warnings
from slq_fenicsx.meshing.records import ElementBlock, FileGroup, FileMesh, MeshFileError

# Keywords that join or remove parts of the model.
_IGNORED_CONSTRAINTS = {"TIE", "MPC", "EQUATION", "MODELCHANGE"}
# How the keywords and element types for supports, masses and springs begin.
_UNAPPLIED_FEATURES = re.compile(
    "BOUNDARY|MASS|NONSTRUCTURALMASS|ROTARYINERTIA|SPRING|DASHPOT|FOUNDATION|CONNECTOR|RIGIDBODY|"
    "COUPLING|KINEMATICCOUPLING|DISTRIBUTINGCOUPLING|JOINT"
)


def read_abaqus(path: Path, original: Path) -> FileMesh:
    """Read an Abaqus .inp file, whose element sets, node sets and surfaces become groups."""
    keywords = read_keywords(path, original.parent)
    scopes = _read_scopes(keywords)
    numbered_scopes = {}
    node_count = 0
    for scope in scopes:
        numbered_scopes[scope] = NumberedScope(scope, first_node=node_count)
        node_count += len(scope.node_labels)

    bodies = [numbered for numbered in numbered_scopes.values() if numbered.blocks]
    mesh = FileMesh(
        points=np.concatenate([scope.points for scope in scopes]),
        blocks=[block for body in bodies for block in body.blocks],
        groups=_build_groups(numbered_scopes),
    )

    if len(bodies) > 1:
        mesh.warnings.append(f"its {len(bodies)} instances are separate bodies: nothing joins them")
    constraints = sorted({keyword.name for keyword in keywords} & _IGNORED_CONSTRAINTS)
    if constraints:
        mesh.warnings.append(f"*{', *'.join(constraints)} is ignored")
    mesh.warnings += unapplied_feature_warnings(_unapplied_features(keywords))
    unused_node_count = sum(body.unused_node_count for body in bodies)
    mesh.warnings += _check_for_truncation(path, keywords, unused_node_count)
    return mesh


def _read_scopes(keywords: list[Keyword]) -> list[AbaqusScope]:
    """Return the scope of the model itself, followed by one for each instance of a part."""
    instances: dict[str, AbaqusScope] = {}
    parts: dict[str, list[Keyword]] = {}
    model = AbaqusScope("", instances)

    def add_instance(name: str, definition: list[Keyword]) -> AbaqusScope:
        instance = AbaqusScope(name, instances)
        instances[name.upper()] = instance
        for keyword in definition:
            instance.read(keyword)
        return instance

    stream = iter(keywords)
    for keyword in stream:
        if keyword.name == "PART":
            part_name = keyword.parameters.get("NAME", "")
            parts[part_name.upper()] = _take_until_end(stream, "PART")
        elif keyword.name == "INSTANCE":
            keyword.check_parameters("NAME", "PART")
            part_name = keyword.parameters["PART"]
            if part_name.upper() not in parts:
                raise MeshFileError(f"*INSTANCE refers to a part {part_name} that is not defined")
            instance_name = keyword.parameters["NAME"]
            definition = parts[part_name.upper()] + _take_until_end(stream, "INSTANCE")
            instance = add_instance(instance_name, definition)
            instance.points = position_instance(instance.points, keyword)
        else:
            model.read(keyword)

    if parts and not instances:
        if len(parts) > 1:
            raise MeshFileError(f"it has {len(parts)} parts, and no *INSTANCE that places them")
        part_name, definition = parts.popitem()
        add_instance(part_name, definition)
    return [model, *instances.values()]


def _take_until_end(stream: Iterator[Keyword], name: str) -> list[Keyword]:
    """Consume keywords up to and including *END `name`, and return those before it."""
    body: list[Keyword] = []
    for keyword in stream:
        if keyword.name == f"END{name}":
            return body
        body.append(keyword)
    raise MeshFileError(f"it is truncated: a *{name} has no end")


def _build_groups(numbered_scopes: dict[AbaqusScope, NumberedScope]) -> list[FileGroup]:
    """Turn every set and surface into a group.

    If several scopes use a name, the assembly keeps it, and the others become "instance.name". A
    surface with the name of an element set becomes "name:surface".
    """
    scopes_per_name: Counter[str] = Counter()
    for scope in numbered_scopes:
        scopes_per_name.update({key.upper_name for key in scope.sets})

    groups = []
    for scope in numbered_scopes:
        for key, abaqus_set in scope.sets.items():
            name = abaqus_set.name
            if scope.name and scopes_per_name[key.upper_name] > 1:
                name = f"{scope.name}.{name}"
            if key.keyword == "SURFACE" and SetKey("ELSET", key.upper_name) in scope.sets:
                name += ":surface"
            group = FileGroup(
                number=None,
                name=name,
                blocks=_blocks_of_set(abaqus_set, numbered_scopes),
                is_node_set=any(members.are_nodes for members in abaqus_set.members),
            )
            groups.append(group)
    return groups


def _blocks_of_set(
    abaqus_set: AbaqusSet, numbered_scopes: dict[AbaqusScope, NumberedScope]
) -> list[ElementBlock]:
    """Return a set's elements. One that is not fully understood gets none, and so a warning."""
    selections = [numbered_scopes[members.scope].select(members) for members in abaqus_set.members]
    blocks = []
    for selection in selections:
        if selection is None:
            return []
        blocks += selection
    return blocks


def _unapplied_features(keywords: list[Keyword]) -> set[str]:
    """Name the keywords and element types in a deck that are supports, masses or springs."""
    features = set()
    for keyword in keywords:
        if keyword.name == "ELEMENT":
            feature = keyword.parameters.get("TYPE", "").upper()
        else:
            feature = f"*{keyword.name}"
        if _UNAPPLIED_FEATURES.match(feature.lstrip("*")):
            features.add(feature)
    return features


def _check_for_truncation(path: Path, keywords: list[Keyword], unused_node_count: int) -> list[str]:
    """Refuse a file that is almost certainly truncated, and return warnings if it might be.

    This is a heuristic. The format has no counts and no end mark, so the only traces of a cut are
    unused nodes and a last line without its line break.
    """
    warnings = []
    last_keyword = keywords[-1].name if keywords else ""
    ends_with_mesh_data = last_keyword in ("ELEMENT", "NODE", "NSET", "ELSET")
    if ends_with_mesh_data and not path.read_bytes().endswith((b"\r", b"\n")):
        if unused_node_count and last_keyword == "ELEMENT":
            raise MeshFileError("it looks truncated: it stops within a line, and has unused nodes")
        warnings.append("it stops within a line, so check that none of it is missing")
    if unused_node_count:
        warnings.append(
            f"{unused_node_count} nodes belong to no element, so check that none is missing"
        )
    return warnings
