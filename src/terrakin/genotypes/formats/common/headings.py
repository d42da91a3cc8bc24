"""What the headings of a table say: which columns describe the samples, and which make up one locus."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from itertools import groupby

from terrakin.errors import InputError
from terrakin.runtime.notes import name_some
from terrakin.samples.headings import has_role, matching_columns
from terrakin.text.names import squash

_DESCRIBES = (
    "sex|gender|age|stage|caste|year|month|day|date|time|season|cohort|generation|group|cluster|clade|lineage|"
    "species|subspecies|taxon|morph|ecotype|cytotype|ploidy|haplotype|haplogroup|phenotype|pheno|trait|status|"
    "batch|plate|well|lane|run|library|replicate|rep|extraction|tube|barcode|tissue|treatment|block|plot|transect|"
    "habitat|host|soil|vegetation|landuse|elevation|elev|altitude|depth|slope|aspect|temperature|temp|rainfall|"
    "precipitation|salinity|weight|mass|length|height|size|samplesize|country|state|province|county|region|island|"
    "river|basin|zone|colony|nest|collector|notes?|remarks?|comments?|flag|popflag|popdata|locdata|missing|"
    "callrate|heterozygosity|mother|father|sire|dam|pat|mat|chr|chrom|chromosome|pos|position|cm|ref|alt|counted|"
    "snp|locus|marker|total|mean|clim|env"
)
_LABEL = re.compile(
    f"(sampling|collection|capture|body)?({_DESCRIBES})(id|no|number|code|class|name|m|km|mm|cm|g|kg)?"
)
_BIOCLIM, _MOST_ALIKE = re.compile(r"^(wc\d+[sm]|chelsa)?bio(clim)?(0?[1-9]|1\d)$"), 19
_MARKER = re.compile("snp|locus|marker|chr|chrom|pos|position|mat|pat|rep")
# What R and pandas call a column that has no heading.
_UNNAMED = re.compile(r"|X(\.\d+)?|(X?\.\.\.|Unnamed: ?|NA\.\.?)\d+|NA\.?")
_GENERIC = re.compile(r"[VX]\d+")
_COPY = re.compile(r"(.+?)(?:[._ -]*(?i:allele)[._ -]*|[._ -](?i:al?)?|(?<=\d))([a-hA-H]|(?<!\d)[0-8])")
_ALLELE = re.compile(r"(.+)[._]([^._]+)")
_SECOND = re.compile(r"(.+?)[._ -]?[12bB]")


def shape(heading: str) -> str:
    """A heading with its numbers struck out, which the loci of one panel often share."""
    return re.sub(r"\d+", "#", heading)


def is_generic(heading: str) -> bool:
    """Tell a heading that a program made up, such as V1."""
    return bool(_GENERIC.fullmatch(heading) or _UNNAMED.fullmatch(heading))


def is_word(heading: str) -> bool:
    """Tell a heading such as "infected" from the name of a marker, which has digits or is a few capitals."""
    return bool(re.fullmatch(r"[^\W\d_]{3,}([ _.-]+\(?[^\W\d_]+[).?]*)*\??", heading)) and not (
        heading.isupper() and len(heading) < 6
    )


def describe_samples(headings: Sequence[str]) -> list[bool]:
    """For each heading, whether it is a usual one for something other than a locus."""
    shapes = Counter(map(shape, headings))

    def describes(heading: str) -> bool:
        key = squash(re.sub(r"[(\[].*[)\]]", "", heading))
        if _BIOCLIM.search(key):
            return True
        if key[-1:].isdigit():
            # Batch2 is no locus, but site1 to site200 are, and so is a lone SNP1.
            stem = key.rstrip("0123456789")
            return shapes[shape(heading)] < 3 and not _MARKER.fullmatch(stem) and bool(_LABEL.fullmatch(stem))
        return (
            len(key) > 1
            and shapes[shape(heading)] < 10
            and (bool(_LABEL.fullmatch(key)) or has_role(heading))
        )

    # A wide table has few kinds of heading, and most kinds are plainly those of loci.
    return [shapes[shape(heading)] <= _MOST_ALIKE and describes(heading) for heading in headings]


def copy_of(heading: str) -> tuple[str, str] | None:
    """The locus and the copy that a heading such as "Loc7_2" or "Loc7b" names."""
    return (found[1], found[2]) if (found := _COPY.fullmatch(heading)) else None


def _schemes(headings: Sequence[str]) -> list[Callable[[int], str]]:
    """Ways to find the locus of a column, by its number."""
    known = set(headings)

    def repeated(j: int) -> str:
        while j and _UNNAMED.fullmatch(headings[j]):
            j -= 1
        return headings[j]

    def extended(j: int) -> str:
        found = _SECOND.fullmatch(headings[j])
        is_second = found and found[1] in known and (headings[j - 1] == found[1] or headings[j][-2] in "._ -")
        return found[1] if found and is_second else headings[j]

    def numbered(j: int) -> str:
        return (copy_of(headings[j]) or (headings[j],))[0]

    def glued(j: int) -> str:
        first = j - (headings[j][-1:] in "2bB")
        pair = headings[max(first, 0) : first + 2]
        fits = (
            len(pair) == 2
            and pair[0][:-1] == pair[1][:-1]
            and pair[0][-1:] + pair[1][-1:] in ("12", "ab", "AB")
        )
        # Loc1 and Loc2 are no pair where Loc3 follows.
        is_series = headings[j][:-1] + "3" in known
        return headings[j][:-1] if fits and len(headings[j]) > 2 and not is_series else headings[j]

    return [repeated, extended, numbered, glued]


def group_copies(
    headings: Sequence[str], columns: Sequence[int], ploidy: int | None
) -> list[tuple[str, list[int]]]:
    """The loci that some columns make up, each with its name and its columns, wherever those stand."""
    left, found, size = list(columns), list[tuple[str, list[int]]](), ploidy
    schemes = _schemes(headings)
    glued = schemes[-1]  # the least certain scheme, which may not add to the loci of another
    while left and schemes:
        options = []
        for scheme in schemes:
            groups = defaultdict[str, list[int]](list)
            for j in left:
                groups[scheme(j)].append(j)
            sizes = Counter(len(group) for group in groups.values() if 1 < len(group) <= 8)
            usual = size or max(sizes, key=lambda n: n * sizes[n], default=2)
            options.append(
                (scheme, usual, [(name, group) for name, group in groups.items() if len(group) == usual])
            )
        scheme, usual, best = max(options, key=lambda option: option[1] * len(option[2]))
        if not best or (found and scheme is glued):
            break
        taken = {j for _, group in best for j in group}
        found, size, left = found + best, usual, [j for j in left if j not in taken]
        schemes.remove(scheme)
    return sorted(found, key=lambda locus: locus[1][0])


def is_glued(headings: Sequence[str], columns: Sequence[int]) -> bool:
    """Tell whether only a last character sets a locus's columns apart, as in "rain1" and "rain2"."""
    return all(len(set(map(scheme, columns))) > 1 for scheme in _schemes(headings)[:-1])


def by_allele(headings: Sequence[str], columns: Sequence[int]) -> list[tuple[str, list[int]]]:
    """The loci that headings such as "fca8.117" and "fca8.119" make, if nearly all columns are so named."""
    named = [(found[1], j) for j in columns if (found := _ALLELE.fullmatch(headings[j]))]
    loci = [(name, [j for _, j in run]) for name, run in groupby(named, lambda pair: pair[0])]
    return loci if len(named) >= 0.9 * len(columns) and 1 < len(loci) <= 0.75 * len(named) else []


def named_columns(text: str, headings: Sequence[str], source: str) -> list[int]:
    """The columns of --loci-columns: FIRST:LAST as headings or numbers from 1, or several with commas."""
    repeated, *_, numbered, _ = _schemes(headings)

    def find(name: str, *, last: bool) -> int | None:
        exact = matching_columns(name, headings)
        places = [j for j in range(len(headings)) if repeated(j) in exact] or [
            j for j in range(len(headings)) if numbered(j) == name
        ]
        if places:
            return places[-1 if last else 0]
        return int(name) - 1 if name.isdecimal() and 0 < int(name) <= len(headings) else None

    def span(part: str) -> range | None:
        for cut in (i for i, mark in enumerate(part) if mark == ":"):  # a heading may hold a colon too
            first, last = part[:cut].strip(), part[cut + 1 :].strip()
            start, stop = find(first, last=False), find(last, last=True) if last else len(headings) - 1
            if start is not None and stop is not None and start <= stop:
                return range(start, stop + 1)
        return None

    spans = [whole] if (whole := span(text)) else [span(part) for part in text.split(",")]
    if not all(spans):
        raise InputError(
            f"--loci-columns takes FIRST:LAST, as headings or as numbers from 1 to {len(headings):,}, and "
            f"'{text}' does not fit {source}. Its columns are "
            f"{name_some(filter(None, headings), 12) or 'not named'}."
        )
    return sorted({j for each in spans for j in each or ()})
