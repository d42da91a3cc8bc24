"""The largest problems that terrakin takes on, and the sizes that no user needs to choose."""

from dataclasses import dataclass

from terrakin.errors import InputError

MAX_POPULATIONS = 5_000
MOST_CORRECTED = 200
"""Up to this many populations, the exact likelihood judges every proposal of the Gaussian surrogate."""
MAX_CELLS = 200_000_000
_BYTES_PER_CELL = 80
_SQUARE_MATRICES = 100
BYTES_PER_PAIR = 450
"""What a whole run of the Gaussian model needs for each entry of a K x K matrix."""


def memory_needed(n_populations: int, n_loci: int) -> int:
    """Estimate the bytes that one chain of a count model needs."""
    return _BYTES_PER_CELL * n_populations * n_loci + _SQUARE_MATRICES * 8 * n_populations**2


def check_size(n_populations: int, n_loci: int) -> None:
    """Refuse a problem beyond the limits, before anything of its size is allocated."""
    if n_populations > MAX_POPULATIONS:
        raise InputError(
            f"{n_populations:,} populations are more than the limit of {MAX_POPULATIONS:,}, which every "
            "analysis has because its memory grows with the number of pairs. Group nearby samples with "
            "--pool-km or a population column."
        )
    if n_populations * n_loci > MAX_CELLS:
        raise InputError(
            f"{n_populations:,} populations x {n_loci:,} loci are more than the limit of {MAX_CELLS:,} "
            f"cells: each chain would need about {memory_needed(n_populations, n_loci) / 1e9:,.1f} GB of "
            f"memory. Use --max-loci {MAX_CELLS // n_populations} or fewer."
        )


@dataclass(slots=True)
class Tuning:
    """Sizes that tests shrink, to reach the code for large inputs. A change holds for this process only."""

    # How long a worker takes a chain further before it reports.
    segment_seconds: float = 0.7
    # The least time between checkpoints.
    checkpoint_seconds: float = 3
    # Large checkpoints are spaced so that they take at most this share of the time.
    checkpoint_share: float = 0.03
    # The most loci that a reader hands on at once.
    loci_per_chunk: int = 5_000
    # A VCF is parsed in pieces of this many bytes a sample, but at least `vcf_bytes`.
    vcf_bytes_per_sample: int = 1_000
    vcf_bytes: int = 1_000_000
    # A whole study keeps up to so many bytes of genotypes between its parts.
    cached_bytes: int = 500_000_000
    # How many loci are remembered, to notice any that are given twice.
    loci_watched: int = 2_000
    # How many loci the search for duplicate samples looks at.
    loci_screened: int = 4_096
    # How many cells of a raster are read at once.
    tile_cells: int = 2**20
    # Beyond this many sites, maps show only the paths to so many neighbours.
    all_paths_up_to: int = 120
    path_neighbours: int = 10
    # Obstacles with more jutting corners are smoothed.
    most_corners: int = 4000
    # A Bayes factor takes this many passes of annealing in each direction.
    annealing_passes: int = 8
    # Long jumps start at this draw. Most runs end well before, and jumps would only slow them.
    jumps_from: int = 2_000


TUNING = Tuning()
