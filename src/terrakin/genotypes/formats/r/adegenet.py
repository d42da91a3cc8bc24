"""adegenet's genlight, genind and genpop objects, and dartR's, from .RData and .rds files."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader
from terrakin.genotypes.formats.r.serialization import RValue, is_r_data, read_r_objects
from terrakin.genotypes.loci import is_snp
from terrakin.runtime.notes import info, name_some, warn
from terrakin.samples.headings import Role, usual_columns

_PLACES = ("latlon", "latlong", "lonlat", "coords", "coordinates", "xy")
_KEYS: tuple[Role, ...] = ("sample", "x", "y")


class AdegenetReader(LoadedReader):
    """Reads the one such object in a file, with its populations and coordinates."""

    format = "adegenet"
    suffixes = (".rdata", ".rda", ".rds")
    takes = frozenset({"ploidy"})
    allele = "the second allele"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for the first bytes of a file that R saved."""
        return is_r_data(preview.start)

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        objects = read_r_objects(preview.path)
        found = {name: x for name, x in objects.items() if {"gen", "loc.fac"} & x.attributes.keys()}
        if len(found) != 1:
            has = f"several sets of genotypes ({name_some(found)})" if found else "no genlight or genind"
            raise InputError(
                f"{preview.path} holds {has}. In R, save one genlight or genind with saveRDS, or write a "
                "matrix of dosages with write.csv."
            )
        [(name, item)] = found.items()
        try:
            self._genlight(item) if "gen" in item.attributes else self._genind(item)
            self._describe(item)
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError):
            raise InputError(
                f"{preview.path}: the parts of {name} do not fit together, so it is damaged. Check it in R "
                "with validObject."
            ) from None

    def _genlight(self, item: RValue) -> None:
        samples = item["gen"].value
        n_loci = int(samples[0]["n.loc"].value[0])
        dosages = [_unpack(sample, n_loci) for sample in samples]
        self._name_samples(item["ind.names"].texts(), len(samples))
        stated = item["ploidy"].value
        ploidy = np.array([x["ploidy"].value[0] for x in samples] if stated is None else stated)
        ploidy = np.broadcast_to(self.options.ploidy or ploidy, len(samples))
        for name, row, most in zip(self.sample_ids, dosages, ploidy, strict=True):
            if not max(row.max(), 1) <= most < 128:
                raise InputError(
                    f"{self.name}: {name} has {row.max()} copies of an allele but a ploidy of {most}. Give "
                    "--ploidy, or set it in R."
                )
        if item["other"]["loc.metrics"]["OneRatio"].value is not None and ploidy.max() == 1:
            raise InputError(
                f"{self.name} holds SilicoDArT scores of presence, which do not count alleles. Give the SNPs."
            )
        if ploidy.min() < ploidy.max() or ploidy.max() == 1:
            kinds = name_some(
                f"{n:,} of ploidy {k}" for k, n in enumerate(np.bincount(ploidy.astype(int))) if n
            )
            self.notes.append(
                warn(
                    f"The samples of {self.name} are {kinds}. adegenet guesses ploidy from a sample's "
                    "highest dosage where none is set; --ploidy sets one for all."
                )
            )
        names, alleles, chromosomes = (
            _texts(item[s], n_loci) for s in ("loc.names", "loc.all", "chromosome")
        )
        if alleles:
            self.is_snp = np.array([not text or is_snp(tuple(text.split("/"))) for text in alleles])
        # Without chromosomes, dartR's positions are those within each sequence tag.
        if chromosomes and (positions := _texts(item["position"], n_loci)):
            self.chromosomes = [name or "0" for name in chromosomes]
            self.positions = np.array([max(int(float(text or 0)), 0) for text in positions])
            self.has_positions = bool(self.positions.any())
        self.keep_dosages(names or None, dosages, ploidy)

    def _genind(self, item: RValue) -> None:
        if item["type"].texts() == ["PA"]:
            raise InputError(f"{self.name} holds presence and absence, which do not count alleles.")
        table = _matrix(item["tab"]).astype(float)
        self.pooled = "genpop" in item["class"].texts()
        rows, columns = (labels.texts() for labels in item["tab"]["dimnames"].value)
        self._name_samples(item["ind.names"].texts() or rows, len(table))
        if "loc.nall" in item.attributes and not self.pooled:
            table *= item["ploidy"].value[0]  # before version 2, adegenet kept frequencies
        table[~(table >= 0)] = 0
        if np.abs(table - np.rint(table)).max() > 1e-6 or table.max() > 1e6:
            raise InputError(
                f"{self.name} holds fractions of alleles, as after missing calls are replaced by the mean. "
                "Save the object from before that step."
            )
        locus = np.array(item["loc.fac"].value)
        if len(locus) != table.shape[1] or len(columns) != len(locus):
            raise ValueError
        levels = item["loc.names"].texts() or item["loc.fac"]["levels"].texts()
        order = np.argsort(locus, kind="stable")
        numbers, starts = np.unique(locus[order], return_index=True)
        alleles = [[columns[i].rpartition(".")[2] for i in part] for part in np.split(order, starts[1:])]
        copies = np.rint(table[:, order]).astype(np.int32 if self.pooled else np.uint8)
        self.keep_copies([levels[n - 1] for n in numbers], alleles, copies)

    def _name_samples(self, ids: list[str], n: int) -> None:
        if len(ids) not in (0, n):
            raise ValueError
        self.sample_ids = ids
        if not any(ids):
            self.number_samples(n)

    def _describe(self, item: RValue) -> None:
        """Gather the populations, the coordinates and dartR's other columns into a sheet."""
        populations = self.sample_ids if self.pooled else _texts(item["pop"], len(self.sample_ids))
        if old := item["pop.names"].texts():
            names = dict(zip(item["pop"]["levels"].texts(), old, strict=False))
            populations = [names.get(name, name) for name in populations]
        self.groupings = [populations] if any(populations) else []
        other = item["other"]
        for key in (*_PLACES, "ind.metrics"):
            table = self._by_sample(other[key], populations)
            if table is None:
                continue
            x, y = (usual_columns(role, list(table.columns))[:1] for role in ("x", "y"))
            if key == "xy" and table.shape[1] == 2 and not (x or y):
                table.columns, x, y = pd.Index(["x", "y"]), ["x"], ["y"]
            if x and y:
                self.attributes = table[x + y]
                break
        metrics = self._by_sample(other["ind.metrics"], populations)
        if self.attributes is not None and metrics is not None:
            keys = [c for c in metrics if c == "pop" or any(usual_columns(role, [c]) for role in _KEYS)]
            self.attributes = pd.concat([self.attributes, metrics.drop(columns=keys)], axis=1)
        kind = "".join(item["class"].texts()[:1])
        self.notes.append(info(f"Read the {kind} in {self.name}, of {len(self.sample_ids):,} rows."))

    def _by_sample(self, part: RValue, populations: list[str]) -> pd.DataFrame | None:
        """Give a data frame or matrix a row for each sample: by its names, or else by its length."""
        table = _frame(part)
        if table is None:
            return None
        ids = table.get("id", table.index)
        for keys, wanted in (
            (ids, self.sample_ids),
            (table.index, self.sample_ids),
            (table.index, populations),
        ):
            if wanted and keys.is_unique and set(wanted) <= set(keys):
                return table.set_axis(list(keys)).loc[wanted].reset_index(drop=True)
        return table.reset_index(drop=True) if len(table) == len(self.sample_ids) else None


def _unpack(sample: RValue, n_loci: int) -> NDArray[np.int8]:
    """Add up a SNPbin's planes of bits, each packed from the lowest bit of a byte."""
    planes = [plane.value for plane in sample["snp"].value]
    if sample["n.loc"].value[0] != n_loci or any(not 0 < n_loci <= 8 * len(plane) for plane in planes):
        raise ValueError
    dosages = np.unpackbits(np.array(planes), axis=1, count=n_loci, bitorder="little").sum(
        axis=0, dtype=np.int8
    )
    if (missing := sample["NA.posi"].value) is not None:
        dosages[missing.astype(int) - 1] = -1
    return np.asarray(dosages)


def _texts(part: RValue, length: int) -> list[str]:
    texts = part.texts()
    if len(texts) not in (0, length):
        raise ValueError
    return texts


def _matrix(part: RValue) -> NDArray[Any]:
    return np.asarray(part.value).reshape(part["dim"].value, order="F")


def _frame(part: RValue) -> pd.DataFrame | None:
    """Read a data frame or a matrix as text, indexed by its row names if they are names."""
    if "dim" in part.attributes and len(part["dim"].value) == 2:
        rows, headings = (x.texts() for x in part["dimnames"].value or (RValue(), RValue()))
        table = pd.DataFrame(np.array(part.texts(), object).reshape(part["dim"].value, order="F"))
        table.columns = pd.Index(headings or [str(i) for i in table.columns])
    elif "data.frame" in part["class"].texts() and part.value:
        rows = part["row.names"].texts() if isinstance(part["row.names"].value, list) else []
        columns = dict(zip(part["names"].texts(), (column.texts() for column in part.value), strict=True))
        length = min(map(len, columns.values()))
        table = pd.DataFrame(
            {name: cells for name, cells in columns.items() if len(cells) == length}, dtype=object
        )
    else:
        return None
    return table.set_axis(rows) if len(rows) == len(table) else table
