"""From the sums of one pass to the labelled tables of a first look, and its warnings."""

from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.exploration import suspects
from terrakin.exploration.components import (
    principal_components,
    relationships,
    warn_of_artefacts,
    warn_of_dropout,
)
from terrakin.exploration.conservation import conservation_table
from terrakin.exploration.diversity import differentiation, diversity_table
from terrakin.exploration.sums import Sums
from terrakin.genotypes.relatives import (
    TOO_FEW,
    Panel,
    are_inbred,
    background_kinship,
    describe_relatives,
    find_relatives,
    too_few_loci,
)
from terrakin.genotypes.sharing import Sharing
from terrakin.genotypes.stream import Scan, Selection
from terrakin.landscape.distance import Distance
from terrakin.landscape.review import warn_of_land
from terrakin.landscape.sites import Sites, UnmeasuredError, measure_geodesic
from terrakin.landscape.terms.base import Term
from terrakin.landscape.terms.kinds import measure_term
from terrakin.model.covariance import Array
from terrakin.origins.misplaced import genetic_homes, model_of
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.geometry import name_axes
from terrakin.samples.samples import Samples
from terrakin.study import Counted, Survey, counted_samples
from terrakin.text.names import distinct
from terrakin.text.numbers import number

_AXES = ["longitude", "latitude"]


def _distance(sites: Sites, habitat: Term | Distance | None) -> tuple[Distance, list[Note]]:
    """Within any habitat, and otherwise straight. Sites that a study left out of its habitat have none."""
    if isinstance(habitat, Distance) and habitat._habitat:
        matrix = habitat.matrix.reindex(index=sites.names, columns=sites.names.rename(None))
        return replace(habitat, matrix=matrix, _split=None), []
    if not isinstance(habitat, Term):
        return measure_geodesic(sites), [] if habitat else warn_of_land(sites)
    try:
        return (found := measure_term(habitat, sites)), list(found.notes)
    except UnmeasuredError as error:
        raise InputError(f"{error.cause} {error.way_out}, or leave them out with --exclude.") from None


def _survey(
    selection: Selection, scan: Scan, sums: Sums, sheet: Samples, habitat: Term | Distance | None
) -> tuple[Survey, Samples]:
    """What was read, and the part of the sheet that it covers."""
    notes = scan.report()
    present = np.add.reduceat(scan.calls, selection.starts) > 0
    empty = 1 - sums.differences[1].diagonal()[present].mean() / sums.n_loci
    fields, (first, *others) = scan.conclude(present, sums.n_loci, max(float(empty), 0), relatives=False)
    counts = Counted(
        fields["populations"],
        sums.n_loci,
        fields["samples"],
        fields["n_samples"],
        fields["dropped"],
        selection.filters.to_dict(),
        selection.pooled_rows,
    )
    sheet = counted_samples(sheet, counts)
    sites = sheet.sites.loc[list(counts.populations)]
    if counts.n_samples is not None:
        sites = sites.assign(n_samples=pd.Series(counts.n_samples))
    sites.insert(3, "missing", pd.Series(fields["missing"]), allow_duplicates=True)
    places = Sites.of(sheet)
    order = places.names.get_indexer(sites.index)
    distance, measured = _distance(
        Sites(sheet, sites.index, places.longitude[order], places.latitude[order]), habitat
    )
    read = (*sheet.notes, first, *notes, *others, *selection.notes, *measured)
    sources = tuple(dict.fromkeys((*fields["sources"], *sheet.sources, *distance.sources)))
    sites = name_axes(sites, sheet.planar_unit)
    return Survey(sites, counts, distance, read, sources, sheet.planar_unit), sheet


def _points(table: pd.DataFrame, places: Array, survey: Survey) -> gpd.GeoDataFrame:
    """Give each row its point. Where names clash, the later column, which is the sheet's, is renamed."""
    *names, geometry = distinct([*map(str, table.columns), "geometry"])
    table = table.set_axis(names, axis=1).assign(**{geometry: gpd.points_from_xy(*places.T)})
    return gpd.GeoDataFrame(table, geometry=geometry, crs=None if survey.planar_unit else "EPSG:4326")


def _relatives(
    sharing: Sharing, members: pd.Series, survey: Survey, panel: Panel, *, diploid: bool
) -> pd.DataFrame:
    table = find_relatives(sharing, members, panel, diploid=diploid)
    first, second = (members[table[f"sample_{i}"]].to_numpy() for i in (1, 2))
    km = survey.distance.matrix
    return table.assign(
        population_1=first,
        population_2=second,
        distance=km.to_numpy()[km.index.get_indexer(first), km.index.get_indexer(second)],
    )


def _limits(sharing: Sharing, twins: pd.DataFrame, *, multiallelic: bool, diploid: bool) -> list[Note]:
    """Say which relatives these data cannot show."""
    if not diploid or are_inbred(sharing):
        text = "Only outbred diploids show kinship, so only duplicates and clones were sought."
    else:
        text = too_few_loci(sharing, "second", multiallelic=multiallelic)
    # Each sample that has the genotype of an earlier one, at all the loci that it has.
    is_same = (sharing.differing == 0) & (sharing.called == sharing.called.diagonal()[:, None])
    n_repeats, size = int(np.tril(is_same, -1).any(axis=1).sum()), len(is_same)
    if n_repeats > len(set(twins["sample_1"]) | set(twins["sample_2"])):
        text = (
            f"The {size:,} samples have only {size - n_repeats:,} different genotypes, but the loci are "
            f"{TOO_FEW} clones from matches by chance. {text}"
        )
    return [info(text.strip())] if text else []


def _flags(
    table: pd.DataFrame, is_poor: np.ndarray, excess: Array, twins: pd.DataFrame, km: Array, noun: str
) -> tuple[list[str], list[Note]]:
    """Each row's faults in words, and a warning for each kind."""
    names, homes = table["sample"].tolist(), table["genetic_home"].tolist()
    firsts, seconds = twins["sample_1"], twins["sample_2"]
    twin = dict(zip([*seconds, *firsts], [*firsts, *seconds], strict=True))
    faults: dict[str, dict[Any, str]] = {
        "are poorly called": {
            i: f"poorly called: lacks {table['missing'][i]:.0%}" for i in np.flatnonzero(is_poor)
        },
        "are far more heterozygous than their like, as contaminated samples and hybrids are": {
            i: f"contaminated or hybrid: {excess[i]:.1f} times as heterozygous as its like"
            for i in np.flatnonzero(excess > 0)
        },
        "are genetically at home far from where the sheet puts them, so may be mislabelled or migrants": {
            i: f"misplaced: at home near {home}, {number(km[i], 2)} km away"
            for i, home in enumerate(homes)
            if home
        },
    }
    notes = [
        warn(f"These {noun} {what}: {name_some((names[i] for i in found), 5)}.")
        for what, found in faults.items()
        if found
    ]
    duplicates = {i: f"duplicate of {twin[name]}" for i, name in enumerate(names) if name in twin}
    kinds = (duplicates, *faults.values())
    return ["; ".join(each[i] for each in kinds if i in each) for i in range(len(names))], notes


def _samples(
    selection: Selection, sums: Sums, used: np.ndarray, survey: Survey, sheet: Samples, panel: Panel
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series, list[Note]]:
    """A row for each sample, or for each row of pooled data; their relatives; the axes' shares; and notes."""
    members, sharing = selection.named[used], sums.sharing.take(used)
    has_samples = selection.has_samples
    n_called, n_pairs, differing, expected = sums.by_sample[:, used]
    missing = (1 - n_called / sums.n_loci).clip(0)
    with np.errstate(invalid="ignore"):
        own = {
            "missing": missing,
            "heterozygosity": differing / n_pairs,
            "inbreeding": 1 - differing / expected,  # PLINK's F, against the whole study
        }
    matrix = relationships(sums.products[np.ix_(used, used)], sharing.called)
    is_poor = suspects.poorly_called(missing, own["inbreeding"] if has_samples else None)
    scores, shares = principal_components(matrix, ~is_poor | is_poor.all())
    sites, km = survey.sites.index.get_indexer(members), survey.distance.matrix.to_numpy()
    km = np.nan_to_num(km, nan=np.nanmax(km)) * ~np.eye(len(km), dtype=bool)
    columns = pd.Index(selection.populations.unique()).get_indexer(survey.sites.index)
    model = model_of(sums.first_counts[..., columns], km)
    # Lost alleles can make a sample fit anywhere.
    homes = np.where(is_poor, -1, genetic_homes(matrix, sharing.called.diagonal(), sites, km, model))
    table = pd.DataFrame({"sample": members.index, "population": members.to_numpy()} | own).join(scores)
    table["genetic_home"] = np.where(homes < 0, "", survey.sites.index[homes])

    lone = has_samples | (sums.most_alleles[used] <= 2)
    diploid = bool(sums.most_alleles[used][lone].max(initial=0) <= 2)
    relatives = _relatives(
        sharing.take(lone), members[lone], survey, panel.take(used).take(lone), diploid=diploid
    )
    background = background_kinship(sharing.take(lone), members[lone]) if diploid else 0
    notes = describe_relatives(relatives, members[lone], background, can_drop=has_samples)
    excess = suspects.excess_heterozygosity(np.where(lone, own["heterozygosity"], np.nan), n_pairs, matrix)
    twins = relatives[relatives["relation"] == "duplicate"]
    flags, of_faults = _flags(
        table, is_poor, excess, twins, km[sites, homes], "samples" if has_samples else "sites"
    )
    table.insert(table.shape[1] - 1, "flag", flags)
    cells = sheet.cells.reindex(selection.populations.index[used], fill_value="").reset_index(drop=True)
    notes += [*of_faults, *warn_of_artefacts(scores, table["missing"], cells)]
    notes += warn_of_dropout(table["heterozygosity"], table["missing"]) if has_samples else []
    return (
        table,
        relatives,
        shares,
        notes
        + (
            _limits(sharing, twins, multiallelic=selection.multiallelic, diploid=diploid)
            if has_samples
            else []
        ),
    )


def tabulate(
    selection: Selection, scan: Scan, sums: Sums, sheet: Samples, habitat: Term | Distance | None
) -> dict[str, Any]:
    """The fields of an `Exploration`, but for its provenance."""
    survey, sheet = _survey(selection, scan, sums, sheet, habitat)
    sites, places = survey.sites, survey.sites.iloc[:, :2]
    present = selection.populations.iloc[selection.starts].isin(sites.index).to_numpy()
    samples, relatives, shares, notes = _samples(
        selection, sums, scan.calls > 0, survey, sheet, scan.screen.panel()
    )
    columns = [sites.iloc[:, :4], diversity_table(sums)[present].set_axis(sites.index)]
    if selection.has_samples:
        # A sample with no coordinates of its own lies at its site.
        rows = selection.populations.index[scan.calls > 0] if selection.in_sheet else [None] * len(samples)
        own = sheet.members[_AXES].reindex(rows).to_numpy(float)
        points = np.where(np.isnan(own), places.loc[samples["population"]], own)
        individuals = _points(samples, points, survey)
    else:
        by_site, individuals = samples.groupby("population"), None
        columns.append(
            by_site[list(samples.filter(like="PC"))]
            .mean()
            .join(by_site[["flag", "genetic_home"]].max())
            .loc[sites.index]
        )
    table = (
        pd.concat([*columns, sites.iloc[:, 4:]], axis=1)
        .rename_axis("population")
        .reset_index(allow_duplicates=True)
    )
    fst, d_xy = (
        pd.DataFrame(x[np.ix_(present, present)], sites.index.rename("population"), list(sites.index))
        for x in differentiation(sums)
    )
    conserved = {}
    if found := conservation_table(sums, present, is_snp=not selection.multiallelic):
        sizes = np.add.reduceat(sums.most_alleles.astype(int), selection.starts)[present]
        conserved = {
            "conservation": table[["population", "n_samples"]].assign(n_alleles=sizes).join(found[0]),
            "_core_set": found[1]._asdict(),
        }
    return conserved | {
        "populations": _points(table, places.to_numpy(float), survey),
        "individuals": individuals,
        "relatives": relatives,
        "fst": fst,
        "d_xy": d_xy,
        "variance_explained": shares,
        "rarefied_to": int(sums.drawn),
        "notes": tuple(notes),
        "_survey": survey,
    }
