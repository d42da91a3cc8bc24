"""How fast genotypes are counted, and how time and memory grow with the file."""

import gzip
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from terrakin import read_summary
from terrakin.errors import TerrakinWarning
from terrakin.genotypes.read import read_counts

N_SAMPLES = 500
N_POPULATIONS = 25
# The peak memory of a fresh process, htslib's included. ru_maxrss would start from the parent's on Linux.
_PEAK_MEMORY = """
import re, sys
from terrakin.genotypes.read import read_counts
read_counts(sys.argv[1], sys.argv[2], max_loci=500)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_vcf(path: Path, n_loci: int, *, with_reads: bool = False) -> None:
    """Write unlinked diploid genotypes, 2% of them missing, with bgzip if there is one."""
    random = np.random.default_rng(1)
    calls = np.array([b"0/0\t", b"0/1\t", b"1/1\t", b"./.\t"])
    if with_reads:
        calls = np.array([b"0/0:3,0\t", b"0/1:2,1\t", b"1/1:0,2\t", b"./.:0,0\t"])
    plain, keys = path.with_suffix(""), b"GT:AD" if with_reads else b"GT"
    with plain.open("wb") as file:
        file.write(b"##fileformat=VCFv4.2\n##contig=<ID=1>\n")
        file.write(b'##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">\n')
        file.write(b'##FORMAT=<ID=AD,Number=R,Type=Integer,Description="Reads">\n')
        ids = "\t".join(f"s{i}" for i in range(N_SAMPLES))
        file.write(f"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{ids}\n".encode())
        for i in range(1, n_loci + 1):
            dosages = random.binomial(2, random.uniform(0.05, 0.95), N_SAMPLES)
            dosages[random.random(N_SAMPLES) < 0.02] = 3
            file.write(
                b"1\t%d\trs%d\tA\tG\t.\tPASS\t.\t%b\t%b\n"
                % (i * 2000, i, keys, calls[dosages].tobytes()[:-1])
            )
    if shutil.which("bgzip"):
        subprocess.run(["bgzip", plain], check=True)
    else:
        with plain.open("rb") as source, gzip.open(path, "wb", compresslevel=6) as target:
            shutil.copyfileobj(source, target)


def best_time(job: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    """Return the shortest of three runs, in seconds."""
    times = []
    for _ in range(3):
        start = clock()
        job()
        times.append(clock() - start)
    return min(times)


def run(quick: bool = False) -> dict[str, float]:
    """Measure on 500 samples x 50,000 SNPs (5,000 if `quick`), and on a tenth of that.

    Returns
    -------
    dict
        `seconds` to count all loci; `time_over_bcftools`, against `bcftools view -Ou` (target: 2.5 or
        less; needs bcftools), and `depths_over_bcftools` for reads; `time_for_ten_times_the_snps` (about 10
        or less); and `memory_for_ten_times_the_snps`, with 500 loci kept (about 1; needs Linux).
    """
    n_loci = 5_000 if quick else 50_000
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", TerrakinWarning)
        short, long, sheet = (Path(name, file) for file in ("short.vcf.gz", "long.vcf.gz", "samples.csv"))
        write_vcf(short, n_loci // 10)
        write_vcf(long, n_loci)
        sites = np.arange(N_SAMPLES) % N_POPULATIONS
        ids = [f"s{i}" for i in range(N_SAMPLES)]
        pd.DataFrame({"sample": ids, "population": sites, "lon": sites, "lat": 45}).to_csv(sheet, index=False)

        seconds = best_time(lambda: read_counts(long, sheet, max_loci=None))
        results = {
            "seconds": seconds,
            "time_for_ten_times_the_snps": seconds
            / best_time(lambda: read_counts(short, sheet, max_loci=None)),
        }
        if shutil.which("bcftools"):
            command = ["bcftools", "view", "-Ou", str(long)]
            theirs = best_time(lambda: subprocess.run(command, stdout=subprocess.DEVNULL, check=True))
            results["time_over_bcftools"] = seconds / theirs
            write_vcf(reads := Path(name, "reads.vcf.gz"), n_loci, with_reads=True)
            command[-1] = str(reads)
            theirs = best_time(lambda: subprocess.run(command, stdout=subprocess.DEVNULL, check=True))
            ours = best_time(lambda: read_summary(reads, sheet, read_depths=True))
            results["depths_over_bcftools"] = ours / theirs
        if sys.platform == "linux":
            small, large = (
                int(subprocess.check_output([sys.executable, "-c", _PEAK_MEMORY, path, sheet]))
                for path in (short, long)
            )
            results["memory_for_ten_times_the_snps"] = large / small
    return results
