"""Where the bundled example is."""

from pathlib import Path


def example_folder() -> Path:
    """The folder of the simulated example.

    It holds genotypes.vcf, samples.csv, elevation.tif, barrier.shp and truth.json. Its folder resistance
    holds a second example, for `learn_resistance`.

    Returns
    -------
    pathlib.Path
        Where the package keeps it.

    Examples
    --------
    >>> (tk.example_folder() / "genotypes.vcf").is_file()
    True
    """
    here = Path(__file__).parents[1]
    # A wheel carries the files inside the package; a checkout keeps them in data/.
    return here / "_example" if (here / "_example").is_dir() else here.parents[1] / "data" / "example"
