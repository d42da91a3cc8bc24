"""The errors and warnings that terrakin raises.

Messages are written with the command line's flags. In Python, an error or a warning names the keywords
instead. The notes that results and reports keep have the flags.
"""

import re
from contextvars import ContextVar

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)

_TERMS = "raster|barrier|regions|column|category|matrix|similarity|least-cost|resistance|around"
_TERM_SETTINGS = (
    "unit|layer|layer-crs|nearest-km|band|nodata|valid-range|class-names|select|attribute|slope|costs|"
    "obstacles|max-cells|gap-km"
)
_TERM_SWITCHES = "categorical|continuous|extend-barrier|allow-outside|squared|as-slope|log"
_SWITCHES = (
    "drop-unmeasured|keep-failed|keep-without-reads|keep-monomorphic|one-per-rad-locus|overwrite|"
    "read-depths|pooled|all-loci"
)
_OTHERS = (
    "learn-resistance|distance|by|breaks|popmap|(?:sample|population|x|y|size)-column|crs|planar-unit|worksheet|"
    "encoding|sizes|format|ploidy|extra-columns|id-pattern|max-loci|(?:exclude-)?chromosomes|thin|ld-prune|"
    "ld-window|min-(?:genotype-)?quality|(?:min|max)-(?:depth|draws)|max-(?:sample|locus)-missing|"
    "min-minor-count|model|covariance|prior|delta|chains|seed|jobs|scheduler|out|effect|populations|individuals|"
    "habitat|combine|candidates|future-scale|future|planting|lineages|outline|bam-list|exclude|drop-relatives|pool-km|rarefy|loci-columns|missing-code|table|loci|"
    "alpha-[0d2]|beta|f-k|barrier-strength|log-resistance"
)
_RENAMED = {"prior": "priors", "effect": "effects", "alpha_d": "alpha_D"}
_NAME = r"(?:[^=,;.]|\.\S)+?"
_VALUE = r"-?\d+(?:\.\d+)?(?![\w-])|'[^']*'|EPSG:\w+|gaussian|(?:beta-)?binomial|[mN]\b"
_VALUE += r"|FIRST:LAST|(?<=--format )(?!names|cannot)[\w-]+"
# These values need quotes in Python, though they may look like numbers or placeholders.
_TEXT = (
    r"(?<=--drop-relatives )(?:duplicates|first|second)|(?<=--[xy]-column )\d+|(?<=--missing-code )NA"
    r"|(?<=--exclude-chromosomes )\w+(?:,\w+)*(?= drops|\.$)"
)
_FLAG = re.compile(
    rf"(?<![^\s(])--(?:(?P<term>{_TERMS})(?: (?P<name>{_NAME})=(?P<file>[A-Z]+))?"
    rf"|(?P<setting>{_TERM_SETTINGS})(?: (?!takes|must){_NAME}=(?P<given>\S*[\w:]))?"
    rf"|(?P<switch>{_TERM_SWITCHES})(?: (?!or |is ){_NAME}(?= if | and |[,)]|\.?$|\. ))?|(?P<on>{_SWITCHES})"
    rf"|(?P<other>{_OTHERS})(?: (?P<text>{_TEXT})| (?P<value>{_VALUE}))?)(?![\w-])"
)


def _keyword(match: re.Match[str]) -> str:
    name = next(filter(None, match.group("term", "setting", "switch", "on", "other"))).replace("-", "_")
    if match["term"]:
        return f"`{name}_term({match['name']!r}, {match['file']})`" if match["name"] else f"`{name}_term`"
    if match["switch"] or match["on"]:
        return "`categorical=False`" if name == "continuous" else f"`{name}=True`"
    if match["text"]:
        return f"`{name}={match['text']!r}`"
    name, value = _RENAMED.get(name, name), match["given"] or match["value"]
    if value is None:
        return f"`{name}`"
    return f"`{name}={value}`" if re.fullmatch(r"[-+.e\d]+|[A-Z]+|'.*'", value) else f"`{name}={value!r}`"


def spelled(message: str) -> str:
    """A message as it should read here: with flags on the command line, and with keywords in Python."""
    return message if ON_COMMAND_LINE.get() else _FLAG.sub(_keyword, message)


class TerrakinError(Exception):
    """Root of every error that terrakin raises on purpose."""

    def __str__(self) -> str:
        return spelled(super().__str__())


class InputError(TerrakinError, ValueError):
    """An input or option is broken or ambiguous. The message names the cause and the way out."""


class TooLittleData(InputError):
    """The inputs are sound, but too few or too alike for an analysis. `analyse` skips such a part."""


class OutputError(TerrakinError):
    """Results cannot be written where they were asked for."""


class TerrakinWarning(UserWarning):
    """Something that may change how a result should be read."""


class FolderWarning(TerrakinWarning):
    """A file of the user's was moved aside. No result carries this as a note."""
