"""adegenet's genlight, genind and genpop objects, and dartR's, from .RData and .rds files."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader
from terrakin.genotypes.loci import is_snp
from terrakin.runtime.notes import info, name_some, warn
from terrakin.samples.headings import Role, has_role, usual_columns
from terrakin.text.r_data import RValue, as_frame, points_of

_PLACES = ("latlon", "latlong", "lonlat", "coords", "coordinates", "xy")
_NOT_OF_SAMPLES, _MOST_COLUMNS = ("loc.metrics", "loc.metrics.flags", "history"), 200
_KEYS: tuple[Role, ...] = ("sample", "x", "y")


def is_adegenet(item: RValue) -> bool:
    """Tell a genlight, genind or genpop, or an object that extends one."""
    return bool({"gen", "loc.fac"} & item.attributes.keys())


class AdegenetReader(LoadedReader):
    """Reads a genlight, genind or genpop, with its populations and coordinates."""

    takes = frozenset({"ploidy", "missing_code"})
    allele = "the second allele"

    @classmethod
    def of(cls, preview: Preview, options: ReadOptions, name: str, item: RValue) -> "AdegenetReader":
        """Open the object of this name."""
        options.check(cls.takes, f"{preview.name}, which is read as adegenet")
        return cls.described(preview, options, name, item)

    def __init__(self, preview: Preview, options: ReadOptions, name: str, item: RValue) -> None:
        super().__init__(preview, options)
        if "fbm" in item.attributes and not item["gen"].value:
            raise InputError(
                f"{preview.path} holds a file-backed dartR object, whose genotypes lie in another file. In "
                "R, bring them into the object with gl.fbm2gen, and save it again with saveRDS."
            )
        try:
            if "gen" in item.attributes:
                self._genlight(item)
            else:
                self._genind(item)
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
            is_points = points_of(other[key]) is not other[key]
            if (key == "xy" or is_points) and table.shape[1] == 2 and not (x or y):
                table.columns, x, y = pd.Index(["x", "y"]), ["x"], ["y"]
            if x and y:
                self.attributes = table[x + y]
                break
        metrics = self._by_sample(other["ind.metrics"], populations)
        if self.attributes is not None and metrics is not None:
            keys = [c for c in metrics if c == "pop" or any(usual_columns(role, [c]) for role in _KEYS)]
            self.attributes = pd.concat([self.attributes, metrics.drop(columns=keys)], axis=1)
        self._add_columns(item, populations)
        kind = "".join(item["class"].texts()[:1])
        self.notes.append(info(f"Read the {kind} in {self.name}, of {len(self.sample_ids):,} rows."))

    def _add_columns(self, item: RValue, populations: list[str]) -> None:
        """Add the strata, and whatever else has a row or a value for each sample.

        An object may name several kinds of site or ID, so those wait for an option that asks for them.
        """
        parts = {
            name: item["other"][name]
            for name in item["other"]["names"].texts()
            if name not in _NOT_OF_SAMPLES
        }
        tables = (
            self._by_sample(_as_table(*pair), populations) for pair in (parts | {"": item["strata"]}).items()
        )
        if found := [table for table in tables if table is not None and table.shape[1] <= _MOST_COLUMNS]:
            table = pd.concat([self.attributes, *found], axis=1)
            table, n_known = table.loc[:, ~table.columns.duplicated()], pd.DataFrame(self.attributes).shape[1]
            self.spare_columns = table[[column for column in table.columns[n_known:] if has_role(column)]]
            self.attributes = table.drop(columns=list(self.spare_columns))

    def _by_sample(self, part: RValue, populations: list[str]) -> pd.DataFrame | None:
        """Give a data frame or matrix a row for each sample: by its names, or else by its length."""
        table = as_frame(points_of(part))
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


def _as_table(name: str, part: RValue) -> RValue:
    """A vector as a data frame of one column; anything else as it is."""
    if part.value is None or {"dim", "row.names"} & part.attributes.keys() or not any(part.texts()):
        return part
    return RValue([part], {"class": RValue(["data.frame"]), "names": RValue([name])})


def _unpack(sample: RValue, n_loci: int) -> NDArray[np.int8]:
    """Add up a SNPbin's planes of bits, each packed from the lowest bit of a byte."""
    planes = [plane.value for plane in sample["snp"].value]
    if sample["n.loc"].value[0] != n_loci or any(not 0 < n_loci <= 8 * len(plane) for plane in planes):
        raise ValueError
    bits = np.unpackbits(np.array(planes), axis=1, count=n_loci, bitorder="little")
    dosages = bits.sum(axis=0, dtype=np.int8)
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
