"""The text files that list the samples and variants of a PLINK fileset."""

from collections.abc import Iterator
from pathlib import Path

from terrakin.errors import InputError
from terrakin.genotypes.reader import Locus, is_snp
from terrakin.text.decoding import stream_lines

# The columns of a file with no header line, by their number.
_LAYOUTS = {
    3: ("CHROM", "ID", "POS"),
    4: ("CHROM", "ID", "CM", "POS"),
    5: ("CHROM", "ID", "POS", "ALT", "REF"),
    6: ("CHROM", "ID", "CM", "POS", "ALT", "REF"),
}


def read_individuals(path: Path) -> tuple[list[str], list[str] | None]:
    """Return the individual and family IDs of a .fam, .ped or .psam. A .psam may have no families."""
    columns, least = ["FID", "IID"], 5
    ids, families = [], []
    for number, line in stream_lines(path):
        if line.startswith(("#FID", "#IID")):
            columns = line[1:].split()
            least = min(len(columns), 2)
        elif not line.startswith("#"):
            cells = line.split(None, 6)
            if len(cells) < least or "IID" not in columns[:2]:
                raise InputError(
                    f"{path}, line {number:,}: expected a family ID, an individual ID and the other columns "
                    "that PLINK writes, separated by spaces."
                )
            if path.suffix.lower() == ".fam" and len(cells) > 6 and len(line.split("\t")) == 6:
                cells = line.split("\t")  # IDs with spaces in them
            families.append(cells[0])
            ids.append(cells[columns.index("IID")])
    if not ids:
        raise InputError(f"{path} lists no samples.")
    return ids, families if columns[0] == "FID" else None


def read_variants(path: Path, *, with_alleles: bool = True) -> Iterator[tuple[Locus, int]]:
    """Yield each locus of a .bim, .pvar or .map, and its number of alleles."""
    columns: tuple[str, ...] = ()
    for number, line in stream_lines(path):
        if line.startswith("#"):
            if line.startswith("#CHROM"):
                columns = tuple(line[1:].split())
            continue
        cells = line.split()
        if not columns and (len(cells) > 4) == with_alleles:
            columns = _LAYOUTS.get(len(cells), ())
        row = dict(zip(columns, cells, strict=False))
        try:
            if len(cells) != len(columns) and (len(cells) < len(columns) or "INFO" not in columns):
                raise ValueError
            position = float(row["POS"])  # R writes 100000 as 1e+05
            alleles = (row["REF"], *row["ALT"].split(",")) if with_alleles else ()
            locus = Locus(
                row["CHROM"],
                int(position),
                None if row["ID"] == "." else row["ID"],
                is_snp(alleles),
                # A negative position is PLINK's mark for a variant to leave out.
                position >= 0 and row.get("FILTER", ".") in (".", "PASS"),
                None if row.get("QUAL", ".") == "." else float(row["QUAL"]),
            )
        except (KeyError, ValueError, OverflowError):
            raise InputError(
                f"{path}, line {number:,}: '{line[:60]}' is not a variant as PLINK writes one. The file is "
                "truncated or damaged. Copy or make it again."
            ) from None
        yield locus, len(alleles)
