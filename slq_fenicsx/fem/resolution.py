"""The record of the inputs that a mesh does not resolve, and the warnings about them."""

from slq_fenicsx.runtime.errors import warn

#: A fixed rule is kept where it misses the true loads ∫ f φ by less than this fraction of ∫|f|.
FIXED_RULE_TOLERANCE = 1e-3


class ResolutionLog:
    """What the assembly of one problem has found out about its inputs.

    Attributes:
        finer_than_mesh: The keys of the inputs that are finer than the mesh. For each, the numbers
            i of the components of σ that are concerned, or none for any other input.
    """

    def __init__(self) -> None:
        self.finer_than_mesh: dict[str, list[int]] = {}
        self._messages: set[str] = set()

    def record_finer(self, key: str, component: int | None = None) -> None:
        """Record that an input, or the component i of σ, is finer than the mesh."""
        components = self.finer_than_mesh.setdefault(key, [])
        if component is not None and component not in components:
            components.append(component)

    def warn_once(self, message: str) -> None:
        """Give a warning, unless another component or path has given it already."""
        if message not in self._messages:
            self._messages.add(message)
            warn(message)

    def warn_of_inaccurate_integrals(self, key: str) -> None:
        """Warn that the adaptive quadrature of an input ran out of work."""
        self.warn_once(
            f"{key}: is too fine or too singular to be integrated to 1%, so the result may be "
            "wrong; widen its narrowest features, or refine the mesh there"
        )

    def warn_of_zero_samples(self, key: str) -> None:
        """Warn that an input was zero at all points, although it is not given as a constant."""
        self.warn_once(
            f"{key}: is zero wherever it was sampled, and so has no effect; it may lie outside "
            "the mesh, or be too narrow to be found. If it is meant to be zero, write 0"
        )
