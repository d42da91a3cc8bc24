"""Measuring a term at the members of pooled sites, as their centroid may lie where none of them lives."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from terrakin.landscape.distance import Distance
from terrakin.landscape.sites import Sites, UnmeasuredError
from terrakin.runtime.notes import count, info, name_some, warn


def _at_members(
    measure: Callable[[Sites], Distance], sites: Sites
) -> tuple[Distance, pd.DataFrame, list[str]]:
    """The term between the members' places; the members, with their `place`; and those with no value."""
    members = sites.samples.members[lambda table: table["population"].isin(sites.names)]
    # A place is named after the first sample there.
    place = members.index.to_series().groupby([members["longitude"], members["latitude"]]).transform("first")
    apart = replace(
        sites.samples,
        members=members.assign(population=place),
        cells=sites.samples.cells.loc[members.index, []],
    )
    members, blank = members.assign(place=place), list[str]()
    while True:
        try:
            found, is_blank = measure(Sites.of(apart, blank)), place.isin(blank)
            return found, members[~is_blank], list(members.index[is_blank])
        except UnmeasuredError as error:
            blank += error.populations
            if len(lost := sites.names.difference(members.loc[~place.isin(blank), "population"], sort=False)):
                cause = f"{error.cause} That leaves no value for the pooled {name_some(lost)}."
                raise UnmeasuredError(cause, error.way_out, lost) from None


def measure_pooled(measure: Callable[[Sites], Distance], sites: Sites) -> Distance:
    """A site takes its members' mean, or their commonest class. Ties go to the member nearest its centre."""
    found, members, blank = _at_members(measure, sites)
    assert found.site_values is not None, "only terms with a value at each site are pooled"
    name, notes = found.name, list(found.notes)
    own = found.site_values[members["place"]].set_axis(members.index)
    values = own.groupby(members["population"])
    if blank:
        notes.append(
            warn(f"{name} has no value at {name_some(blank)}, so the other members of their sites give it.")
        )
    if found.kind == "raster":
        means = values.mean()[sites.names].to_numpy(float)
        notes.append(info(f"Each pooled site takes the mean of {name} at its members' own places."))
        return replace(
            found, matrix=sites.differences(means), site_values=sites.series(means, name), notes=tuple(notes)
        )
    classes = sites.samples._commonest(own)[sites.names]
    if len(mixed := classes.index[values.nunique()[sites.names] > 1]):
        notes.append(
            warn(
                f"The members of {count(len(mixed), 'pooled site')} differ in {name}, so the majority "
                f"decides: {name_some(mixed)}. That blurs its effect; a smaller --pool-km may keep them "
                "apart."
            )
        )
    labels = np.asarray(classes, object)
    return replace(
        found, matrix=sites.mismatches(labels), site_values=sites.series(labels, name), notes=tuple(notes)
    )
