"""A term before it is measured, and how it says that some sites cannot be measured."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from terrakin.errors import InputError
from terrakin.notes import name_some

if TYPE_CHECKING:
    from terrakin.landscape.distance import Distance
    from terrakin.landscape.sites import Sites

GEOGRAPHIC = "geographic"


@dataclass(frozen=True, eq=False)
class Term:
    """A recipe for one distance between populations. No file is read until it is measured.

    Make one with `raster_term`, `barrier_term` and their kin. A term can serve any number of sample sets.

    Attributes
    ----------
    name : what the term is called in every output.
    """

    name: str
    _measure: Callable[["Sites"], "Distance"] = field(repr=False)
    _is_slow: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A term needs a name, as in elevation=dem.tif; got {self.name!r}.")
        if self.name.strip().casefold() == GEOGRAPHIC:
            raise InputError(f"The name {self.name} is kept for geodesic distance. Give the term another.")


class UnmeasuredError(InputError):
    """A term has no value at some sites, which the user may choose to leave out."""

    def __init__(self, cause: str, way_out: str = "", populations: Iterable[str] = ()) -> None:
        super().__init__(cause, way_out)
        self.cause, self.way_out, self.populations = cause, way_out, tuple(populations)

    def __str__(self) -> str:
        return f"{self.cause} {self.way_out}, or leave these sites out with --drop-unmeasured."


def refuse_repeats(names: list[str]) -> None:
    """Refuse terms whose names are alike: some file systems and table formats ignore letter case."""
    uses = Counter(name.strip().casefold() for name in names)
    if repeated := [name for name in names if uses[name.strip().casefold()] > 1]:
        raise InputError(
            f"Terms share a name: {name_some(repeated)}. Give each its own; letter case does not set them "
            "apart."
        )


def flag(option: str, name: str, value: object = None) -> str:
    """Spell a term's setting as it is typed on the command line."""
    return f"--{option} {name}" if value is None else f"--{option} {name}={value}"


def choose(wanted: str | None, choices: Iterable[str], *, what: str, where: str, way_out: str) -> str:
    """Pick the layer or attribute that the user named, in any letter case, or else the only one."""
    names = list(choices)
    if wanted in names:
        return wanted
    matches = names if wanted is None else [n for n in names if n.casefold() == wanted.strip().casefold()]
    if len(matches) == 1:
        return matches[0]
    if not names:
        raise InputError(f"{where} has no {what}s. Check that it is the right file.")
    problem = f"has {len(names)} {what}s" if wanted is None else f"has no {what} {wanted}"
    raise InputError(f"{where} {problem}. Choose one of {name_some(names, 20)} with {way_out}.")
