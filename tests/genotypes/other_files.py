"""Write (loci, samples) dosages, with -1 for no call, in the formats of other programs."""

import gzip
import struct

import numpy as np

from tests.genotypes.files import write

NA = -(2**31)


def _lines(rows, separator="\t"):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def _spell(dosages, zero, one, two, missing):
    return np.array([zero, one, two, missing])[dosages]


def _names(dosages):
    return [f"rs{i}" for i in range(len(dosages))]


def _labelled(ids, cells):
    return [[name, *row] for name, row in zip(ids, cells, strict=True)]


def stacks(folder, ids, dosages):
    copies = _spell(dosages.T, "1", "1", "3", "0"), _spell(dosages.T, "1", "3", "3", "0")
    rows = [[name, "north", *copy[i]] for i, name in enumerate(ids) for copy in copies]
    top = "# Stacks v2.60;  Structure v2.3; May 01, 2022\n"
    return write(folder / "g.structure", top + _lines([["", "", *_names(dosages)], *rows]))


def ipyrad(folder, ids, dosages):
    copies = _spell(dosages.T, "0", "2", "2", "-9"), _spell(dosages.T, "0", "0", "2", "-9")
    rows = [[f"{name:<12}", "", "", "", "", *copy[i]] for i, name in enumerate(ids) for copy in copies]
    return write(folder / "g.ustr", _lines(rows))


def structure_one_row(folder, ids, dosages):
    cells = _spell(dosages.T, "1 1", "2 1", "2 2", "-9 -9")
    rows = [[name, i % 3 + 1, 0, *cells[i]] for i, name in enumerate(ids)]
    return write(folder / "g.str", _lines([_names(dosages), *rows], " "))


def genepop(folder, ids, dosages):
    cells = _spell(dosages.T, "001001", "001012", "012012", "000000")
    rows = [
        f"{'POP' if i % 4 == 0 else ''}\n{name} , {' '.join(cells[i])}\n".lstrip()
        for i, name in enumerate(ids)
    ]
    return write(
        folder / "g.gen", "A title, with a comma\n" + "\n".join(_names(dosages)) + "\n" + "".join(rows)
    )


def fstat(folder, ids, dosages):
    rows = _labelled(range(1, len(ids) + 1), _spell(dosages.T, "101", "0102", "202", "0"))
    top = [[len(ids), len(dosages), 2, 2], *([name] for name in _names(dosages))]
    return write(folder / "g.dat", _lines(top + rows, " "))


def allele_table(folder, ids, dosages):
    rows = _labelled(ids, _spell(dosages.T, "A:A", "G:A", "G:G", "NA:NA"))
    return write(folder / "g.csv", _lines([["ID", *_names(dosages)], *rows], ","))


def vcftools(folder, ids, dosages):
    write(folder / "g.012.indv", _lines([name] for name in ids))
    write(folder / "g.012.pos", _lines([1, 5000 * (i + 1)] for i in range(len(dosages))))
    return write(folder / "g.012", _lines(_labelled(range(len(ids)), dosages.T)))


def plink_raw(folder, ids, dosages):
    header = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", *(f"{name}_G" for name in _names(dosages))]
    cells = _spell(dosages.T, "0", "1", "2", "NA")
    return write(
        folder / "g.raw",
        _lines([header, *(["F", n, 0, 0, 0, -9, *cells[i]] for i, n in enumerate(ids))], " "),
    )


def lfmm(folder, ids, dosages):
    return write(folder / "g.lfmm", _lines(_spell(dosages.T, "0", "1", "2", "9"), " "))


def geno(folder, ids, dosages):
    return write(folder / "g.geno", _lines(_spell(dosages, "0", "1", "2", "9"), ""))


def dosage_rows(folder, ids, dosages):
    rows = _labelled(ids, _spell(dosages.T, "0", "1", "2", ""))
    return write(folder / "g.csv", _lines([["", *_names(dosages)], *rows], ","))


def dosage_columns(folder, ids, dosages):
    """As R's write.table leaves it."""
    rows = _labelled((f'"{name}"' for name in _names(dosages)), _spell(dosages, "0", "1", "2", "NA"))
    return write(folder / "g.txt", _lines([[f'"{name}"' for name in ids], *rows], " "))


def _dart(folder, ids, rows):
    top = [["*"] * 4 + ["plate"] * len(ids), ["AlleleID", "SNP", "CallRate", "RepAvg", *ids]]
    return write(folder / "g.csv", _lines(top + rows, ","))


def dart_one_row(folder, ids, dosages):
    cells = _spell(dosages, "0", "2", "1", "-")
    return _dart(folder, ids, [[f"rs{i}", "5:A>G", 0.9, 1, *row] for i, row in enumerate(cells)])


def dart_two_rows(folder, ids, dosages):
    kinds = ("", _spell(dosages, "1", "1", "0", "-")), ("5:A>G", _spell(dosages, "0", "1", "1", "-"))
    return _dart(
        folder, ids, [[f"rs{i}", snp, 0.9, 1, *c[i]] for i in range(len(dosages)) for snp, c in kinds]
    )


def hapmap(folder, ids, dosages, calls=("GG", "AG", "AA", "NN")):
    header = [
        "rs#",
        "alleles",
        "chrom",
        "pos",
        "strand",
        "assembly#",
        "center",
        "protLSID",
        "assayLSID",
        "panelLSID",
        "QCcode",
    ]
    cells = _spell(dosages, *calls)
    rows = [[f"rs{i}", "G/A", 1, 5000 * (i + 1), "+", *["NA"] * 6, *row] for i, row in enumerate(cells)]
    return write(folder / "g.hmp.txt", _lines([[*header, *ids], *rows]))


def treemix(folder, ids, dosages):
    return write(folder / "g.txt", _lines([ids, *_spell(dosages, "0,2", "1,1", "2,0", "0,0")], " "))


def baypass(folder, ids, dosages):
    return write(folder / "g.baypass", _lines(_spell(dosages, "0 2", "1 1", "2 0", "0 0"), " "))


def frequencies(folder, ids, dosages):
    """Each sample is a population of one, which the sheet must say."""
    rows = _labelled(ids, _spell(dosages.T, "0", "0.5", "1", "NA"))
    return write(folder / "g.csv", _lines([["population", *_names(dosages)], *rows], ","))


def beagle(folder, ids, dosages):
    """As of samples that were read deeply."""
    cells = _spell(dosages, *("\t".join(f"{x:.6f}" for x in row) for row in (*np.eye(3), np.full(3, 1 / 3))))
    rows = ([f"rs{i}", "0", "2", *row] for i, row in enumerate(cells))
    return write(folder / "g.beagle", _lines([["marker", "allele1", "allele2", *np.repeat(ids, 3)], *rows]))


def r_value(value, **attributes):
    """Serialise as R does: None is an S4 object, bytes are a raw vector, and a tuple is a list."""

    def text(word):
        return struct.pack(">2i", 9 | 1 << 15, len(word.encode())) + word.encode()

    if value is None:
        kind, body = 25, b""
    elif isinstance(value, bytes | tuple):
        kind, body = (24, value) if isinstance(value, bytes) else (19, b"".join(value))
    elif isinstance(value, list):
        kind, body = 16, b"".join(map(text, value))
    else:
        kind, body = (
            (14, value.astype(">f8").tobytes())
            if value.dtype.kind == "f"
            else (13, value.astype(">i4").tobytes())
        )
    data = (
        struct.pack(">i", kind | bool(attributes) << 9)
        + (b"" if value is None else struct.pack(">i", len(value)))
        + body
    )
    for name, item in attributes.items():
        data += struct.pack(">2i", 2 | 1 << 10, 1) + text(name.rstrip("_").replace("_", ".")) + item
    return data + (struct.pack(">i", 254) if attributes else b"")


def _numbers(*values):
    return r_value(np.array(values))


def r_factor(labels):
    levels, codes = np.unique(labels, return_inverse=True)
    return r_value(codes + 1, levels=r_value(levels.tolist()), class_=r_value(["factor"]))


def r_matrix(values, rows, columns):
    names = r_value((r_value(list(rows)), r_value(list(columns))))
    return r_value(values.T.ravel(), dim=_numbers(*values.shape), dimnames=names)


def rds(path, item, pack=gzip.compress):
    return write(path, pack(b"X\n" + struct.pack(">3i", 2, 0x40300, 0x20300) + item))


def genlight(folder, ids, dosages, pack=gzip.compress, **slots):
    samples = tuple(
        r_value(
            None,
            snp=r_value(tuple(r_value(np.packbits(row > k, bitorder="little").tobytes()) for k in range(2))),
            n_loc=_numbers(len(row)),
            NA_posi=r_value(np.flatnonzero(row < 0) + 1),
            ploidy=_numbers(2),
        )
        for row in dosages.T
    )
    names = {"ind_names": r_value(list(ids)), "loc_names": r_value(_names(dosages))}
    item = r_value(None, gen=r_value(samples), **names, **slots, class_=r_value(["genlight"]))
    return rds(folder / "g.rds", item, pack)


def genind(folder, ids, dosages, pack=gzip.compress):
    table = np.where(dosages.T[:, :, None] < 0, NA, np.stack([2 - dosages.T, dosages.T], axis=2))
    columns = [f"{name}.{allele}" for name in _names(dosages) for allele in "AG"]
    loci = r_value(np.repeat(np.arange(len(dosages)) + 1, 2), levels=r_value(_names(dosages)))
    table = r_matrix(table.reshape(len(ids), -1), ids, columns)
    return rds(folder / "g.rds", r_value(None, tab=table, loc_fac=loci, class_=r_value(["genind"])), pack)


# The name of each for --format, and its writer.
OTHER_WRITERS = {
    "stacks": ("structure", stacks),
    "ipyrad": ("structure", ipyrad),
    "structure, one row": ("structure", structure_one_row),
    "genepop": ("genepop", genepop),
    "fstat": ("fstat", fstat),
    "allele table": ("alleles", allele_table),
    "012": ("012", vcftools),
    "raw": ("raw", plink_raw),
    "lfmm": ("lfmm", lfmm),
    "geno": ("geno", geno),
    "dosage rows": ("dosage-rows", dosage_rows),
    "dosage columns": ("dosage-columns", dosage_columns),
    "dart, one row": ("dart", dart_one_row),
    "dart, two rows": ("dart", dart_two_rows),
    "hapmap": ("hapmap", hapmap),
    "hapmap, iupac": ("hapmap", lambda *data: hapmap(*data, calls="GRAN")),
    "treemix": ("treemix", treemix),
    "baypass": ("baypass", baypass),
    "beagle": ("beagle", beagle),
    "frequencies": ("frequencies", frequencies),
    "genlight": ("adegenet", genlight),
    "genind": ("adegenet", genind),
}
NAMELESS = ("fstat", "lfmm", "geno", "baypass")
