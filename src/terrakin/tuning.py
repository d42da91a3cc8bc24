"""Sizes that no user needs to choose. Tests set them, to reach the code for large inputs with small ones."""

from dataclasses import dataclass


@dataclass(slots=True)
class Tuning:
    """Each is read where it is used, and holds for this process only."""

    # How long a worker takes a chain further before it reports.
    segment_seconds: float = 0.7
    # The least time between checkpoints.
    checkpoint_seconds: float = 3
    # Large checkpoints are spaced so that they take at most this share of the time.
    checkpoint_share: float = 0.03
    # The most loci that a reader hands on at once.
    loci_per_chunk: int = 5_000
    # A VCF is parsed in pieces of this many bytes a sample, or the next if that is more.
    vcf_bytes_per_sample: int = 1_000
    vcf_bytes: int = 1_000_000
    # How many loci the warning of linkage looks at.
    loci_watched: int = 2_000
    # How many cells of a raster are read at once.
    tile_cells: int = 2**20
    # Beyond this many sites, maps show only the paths to so many neighbours.
    all_paths_up_to: int = 120
    path_neighbours: int = 10
    # Obstacles with more jutting corners are smoothed.
    most_corners: int = 4000
    # In each direction, for a Bayes factor.
    annealing_passes: int = 8
    # Long jumps start at this draw. Most runs end well before, and jumps would only slow them.
    jumps_from: int = 2_000


TUNING = Tuning()
