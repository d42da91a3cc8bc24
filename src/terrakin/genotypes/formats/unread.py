"""Formats that terrakin knows but does not read, each with the way on."""

import re

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview

# What the first bytes look like, what the file is, and what to do.
_KNOWN = (
    (
        rb"COREARRAYx0A",
        "a GDS file",
        "In R, write a VCF with SeqArray's seqGDS2VCF, or PLINK files with SNPRelate's snpgdsGDS2BED.",
    ),
    (
        rb"(?i)marker\s+allele1\s+allele2\s",
        "a beagle file of genotype likelihoods",
        "Call genotypes into a VCF or BCF, or give each population's allele frequencies as a table.",
    ),
    (
        rb"(#.*\n)?\S+\s+\d+\s+[A-Za-z]\s+\d+(:\d+){5}\s",
        "a sync file of pooled reads",
        "Convert it to BayPass counts, as with poolfstat's pooldata2genobaypass. Reads are not sampled "
        "alleles, so F_k will take up the pools' own sampling.",
    ),
    (rb"(?s).{16}bgen", "a BGEN file", "Make hard calls with plink2 --bgen FILE ref-first --make-pgen."),
    (rb"T?GENO\s+\d+\s+\d+\s", "a packed EIGENSOFT file", "Make PLINK files with convertf."),
    (rb"(?i)\s*\[Profile\]", "an Arlequin project", "Convert it to Genepop, as with PGDSpider."),
    (
        rb"(?i)>\S[^\n]*\n[ACGTN-]{10}|#NEXUS",
        "an alignment of sequences",
        "Write its SNPs as a VCF, as with snp-sites -v.",
    ),
    (rb"\x28\xb5\x2f\xfd", "packed with Zstandard", "Unpack it first."),
    (rb"7z\xbc\xaf|Rar!|PK\x03\x04", "an archive, which may hold several files", "Unpack it first."),
)


def refuse_unread(preview: Preview) -> None:
    """Name the format of a file that is one of these."""
    for pattern, kind, way_on in () if preview.is_workbook else _KNOWN:
        if re.match(pattern, preview.start):
            raise InputError(f"{preview.path} is {kind}, which terrakin does not read. {way_on}")
