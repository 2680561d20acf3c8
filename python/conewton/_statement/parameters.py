"""Numbers that every function takes after x, and that can change from one solve to the next."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from .arrays import Array
from .terms import Function
from .unknowns import Part, Unknowns


class Parameters(NamedTuple):
    """Their structure, which is read as that of x0 is, and their values as one vector."""

    structure: Unknowns
    vector: Array

    @classmethod
    def of(cls, given: Any) -> "Parameters":
        structure = Unknowns(given, "parameters")
        return cls(structure, structure.point(given, "parameters"))

    def value(self) -> Any:
        """As the functions get them. They are shared among calls, so they cannot be written to."""
        vector = self.vector.copy()
        vector.flags.writeable = False
        return self.structure.fold(vector)

    def replaced(self, given: Any) -> "Parameters":
        """With new values. Keys that are left out keep theirs."""
        vector, new = self.vector.copy(), self.change(given)
        for part, _ in self.structure.given(given, "parameters"):
            vector[part.span] = new[part.span]
        return Parameters(self.structure, vector)

    def change(self, given: Any) -> Array:
        """The vector for a change of some of them."""
        self.parts(given)
        return self.structure.point(given, "parameters", every=False)

    def parts(self, given: Any) -> Iterator[tuple[Part, Any]]:
        """Those that `given` speaks of, with what it says."""
        structure = self.structure
        if structure.is_dict != isinstance(given, Mapping):
            kind = "a dict" if structure.is_dict else "an array or a number"
            raise TypeError(f"parameters must be {kind}, as when the problem was made")
        keys = [part.key for part in structure.parts]
        for key in given if structure.is_dict else ():
            if key not in keys:
                raise ValueError(f"parameters has the key {key!r}, but the problem has only {keys}")
        return structure.given(given, "parameters")


class Held:
    """The parameters that one solver's functions see. `vector` is changed in place."""

    def __init__(self, parameters: Parameters) -> None:
        self.structure, self.vector = parameters.structure, parameters.vector.copy()
        self.value = parameters.value()

    def set(self, vector: Array) -> None:
        self.vector[:] = vector
        self.value = Parameters(self.structure, vector).value()


class WithParameters:
    """A function that gets the present parameters as its last argument."""

    def __init__(self, function: Function, held: Held) -> None:
        self.function, self.held = function, held

    def __call__(self, *leading: Any) -> Any:
        return self.function(*leading, self.held.value)
