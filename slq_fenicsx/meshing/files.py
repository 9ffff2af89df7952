"""From a path to a `FileMesh`, whatever the format."""

import gzip
import re
import tempfile
from pathlib import Path

from slq_fenicsx import limits
from slq_fenicsx.meshing.abaqus import read_abaqus
from slq_fenicsx.meshing.elements import FileMesh, MeshFault
from slq_fenicsx.meshing.gmsh import read_gmsh
from slq_fenicsx.meshing.meshio_files import read_generic
from slq_fenicsx.meshing.xdmf import read_xdmf

# Many of meshio's other readers loop for ever on a truncated file, or return a part of it.
SUFFIXES = (".msh", ".xdmf", ".xmf", ".vtu", ".vtk", ".inp", ".mesh", ".xml", ".med")
_TOO_LARGE = f"it is larger than the limit of {limits.MESH_FILE_BYTES >> 30} GiB"


def read_file(path: Path) -> FileMesh:
    if not path.is_file():
        raise MeshFault("it is not a file" if path.exists() else "there is no such file")
    if path.stat().st_size > limits.MESH_FILE_BYTES:
        raise MeshFault(_TOO_LARGE)
    if path.stat().st_size == 0:
        raise MeshFault("it is empty")
    try:
        with tempfile.TemporaryDirectory() as folder:
            scratch = Path(folder)
            return _read(
                _unpacked(path, scratch) if path.suffix.lower() == ".gz" else path, scratch
            )
    except MeshFault:
        raise
    except PermissionError as error:
        raise MeshFault(f"it cannot be opened: {error.strerror}") from None
    except Exception as error:
        # The readers fail in every possible way on a bad file.
        cause = f"{type(error).__name__}: {error}"[:200]
        raise MeshFault(
            f"it is truncated, damaged, or an unsupported variant of its format ({cause})"
        ) from None


def _read(path: Path, scratch: Path) -> FileMesh:
    match path.suffix.lower():
        case ".msh":
            return read_gmsh(path, scratch)
        case ".xdmf" | ".xmf":
            return read_xdmf(path)
        case ".inp":
            return read_abaqus(path, scratch)
        case ".geo":
            raise MeshFault("a .geo file is a script; mesh it with gmsh, and give the .msh file")
        case ".mesh":
            return _read_medit(path)
        case ".vtu" if len(re.findall(rb"<Piece\s", path.read_bytes())) > 1:
            # meshio would return the last piece alone.
            raise MeshFault("it has several pieces; merge them, as with ParaView's Clean to Grid")
        case ".vtk":
            return _read_legacy_vtk(path)
        case suffix if suffix in SUFFIXES:
            return read_generic(path)
    raise MeshFault(
        f"its format is not one of {', '.join(SUFFIXES)} (each also as .gz); "
        "`meshio convert` turns many others into .vtu"
    )


def _read_medit(path: Path) -> FileMesh:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4096))
        tail = file.read()
    closed = re.search(rb"\bEnd\s*$", tail, re.IGNORECASE)
    if not closed and not tail.endswith(b"\n"):
        raise MeshFault("it is truncated, or not a Medit file: it stops within a line")
    mesh = read_generic(path)
    if not closed:
        mesh.notes.append("it does not close with End, so check that none of it is missing")
    return mesh


def _read_legacy_vtk(path: Path) -> FileMesh:
    mesh = read_generic(path)
    # meshio stops at the last cell type that it finds, however many were announced.
    announced = re.search(rb"^CELL_TYPES\s+(\d+)", path.read_bytes(), re.MULTILINE | re.IGNORECASE)
    if announced and int(announced[1]) != (found := sum(len(b.nodes) for b in mesh.blocks)):
        raise MeshFault(f"it is truncated: it holds {found} of {int(announced[1])} cells")
    return mesh


def _unpacked(path: Path, scratch: Path) -> Path:
    target = scratch / f"unpacked{Path(path.stem).suffix}"
    with gzip.open(path) as packed, target.open("wb") as file:
        while chunk := packed.read(1 << 24):
            if file.write(chunk) and file.tell() > limits.MESH_FILE_BYTES:
                raise MeshFault(_TOO_LARGE)
    return target
