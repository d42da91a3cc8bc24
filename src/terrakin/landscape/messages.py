"""What errors about terms and their layers share."""

from collections.abc import Iterable

from terrakin.errors import InputError
from terrakin.notes import name_some


class UnmeasuredError(InputError):
    """A term has no value at some sites, which the user may choose to leave out."""

    def __init__(self, cause: str, way_out: str = "", populations: Iterable[str] = ()) -> None:
        super().__init__(cause, way_out)
        self.cause, self.way_out, self.populations = cause, way_out, tuple(populations)

    def __str__(self) -> str:
        return f"{self.cause} {self.way_out}, or leave these sites out with --drop-unmeasured."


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
