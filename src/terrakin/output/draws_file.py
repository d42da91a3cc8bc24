"""The draws as NetCDF, laid out as ArviZ and xarray read it."""

import io
from pathlib import Path

import numpy as np

from terrakin.findings import Findings
from terrakin.storage.atomic import atomic
from terrakin.text.safe_names import printable


def write_draws(result: Findings, path: Path) -> None:
    """Write the posterior and the sampler's statistics, whole or not at all."""
    # Not through xarray, whose writer loads all of Dask where that is installed.
    import h5netcdf
    import h5py

    # NetCDF has no dimension of length 0, and no text with a NUL in it.
    posterior = result.posterior if result.study._effects else result.posterior.drop_dims("term")
    # Made in memory, because HDF5 can crash where a plain write reports a full disk.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        for title, dataset in (("posterior", posterior), ("sample_stats", result.sample_stats)):
            group = file.create_group(title)
            group.dimensions = dict(dataset.sizes)
            for name, variable in dataset.variables.items():
                values = variable.to_numpy()
                if values.dtype.kind in "OU":
                    values = np.array([printable(text) for text in values], h5py.string_dtype())
                group.create_variable(name, variable.dims, data=values)
    with atomic(path) as scratch:
        scratch.write_bytes(content.getbuffer())
