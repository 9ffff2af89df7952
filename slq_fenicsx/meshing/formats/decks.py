"""The warning that the readers of Abaqus and Nastran input decks have in common."""

from collections.abc import Iterable


def unapplied_feature_warnings(names: Iterable[str]) -> list[str]:
    """Return a warning that a deck's named supports, masses and springs are not applied, if any."""
    listed = ", ".join(sorted(names))
    if not listed:
        return []
    return [
        f"its {listed} is not applied, since only the mesh is read; "
        "give supports, masses and springs in the case, as [[supports]] and [[attachments]]"
    ]
