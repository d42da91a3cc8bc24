"""Turn a layer's values into the standardised features whose coefficients are learned."""

from collections.abc import Iterator, Sequence

import numpy as np

from terrakin.errors import InputError
from terrakin.landscape.distance import Backdrop
from terrakin.landscape.layers.raster_file import Raster
from terrakin.landscape.layers.raster_marks import sign_of_classes
from terrakin.landscape.messages import flag
from terrakin.landscape.sites import Floats
from terrakin.landscape.surface import SurfaceFeature
from terrakin.landscape.terms.raster import looks_like_classes, refuse_lone_code
from terrakin.landscape.terms.resistance_layer import ResistanceLayer
from terrakin.notes import Note, info, name_some, warn

_MOST_CLASSES = 20
_COLLINEAR, _THE_SAME = 0.9, 1e-6
# In standard deviations.
_OUTLYING = 12


def _standardised(
    name: str, part: str | None, kind: str, unit: str, values: Floats
) -> tuple[SurfaceFeature, Floats]:
    known = values[~np.isnan(values)].astype(float)
    mean, sd = float(known.mean()), float(known.std())
    if sd <= 1e-9 * abs(mean):
        cause = "touches no cell, or all," if kind == "shapes" else f"is {mean:.6g} in every cell"
        raise InputError(
            f"Layer {name} {cause} around the sites, so it has no effect to learn. Leave it out."
        )
    feature = SurfaceFeature(name, part, kind, unit, mean, sd, float(known.min()), float(known.max()))  # type: ignore[arg-type]
    return feature, (values - mean) / sd


def features_of(
    layer: ResistanceLayer, raster: Raster | None, values: Floats, cell_km: float
) -> Iterator[tuple[SurfaceFeature, Floats]]:
    """Give each feature, with its value in the same cells as the layer's."""
    name, missing = layer.name, np.where(np.isnan(values), np.nan, 0)
    if raster is None:
        yield _standardised(name, None, "shapes", f"{cell_km:.2g} km", values)
    elif layer.categorical:
        classes, sizes = np.unique(values[~np.isnan(values)], return_counts=True)
        if not 2 <= len(classes) <= _MOST_CLASSES:
            raise InputError(
                f"{raster.where} needs 2 to {_MOST_CLASSES} classes around the sites, and has "
                f"{len(classes):,}. Reclassify it in a GIS."
            )
        usual = classes[sizes.argmax() if len(classes) > 2 else 0]
        for code in classes[classes != usual]:
            yield _standardised(
                name, f"class {code:.10g}", "class", f"class {usual:.10g}", (values == code) + missing
            )
    else:
        unit = "degrees" if layer.as_slope else layer.unit or raster.unit or "unit"
        yield (plain := _standardised(name, None, "amount", unit, values))
        if layer.squared:
            if len(np.unique(values[~np.isnan(values)])) < 3:
                raise InputError(
                    f"{raster.where} has only two values, so it has no optimum. Leave out --squared."
                )
            yield _standardised(name, "squared", "squared", unit, plain[1] ** 2)


def review_raster(
    layer: ResistanceLayer, raster: Raster, values: Floats, backdrop: Backdrop | None
) -> list[Note]:
    """Refuse, or warn of, values that may not be the amounts that they are read as."""
    if layer.categorical or layer.as_slope:
        return []
    if layer.nodata is None:
        refuse_lone_code(raster, values, backdrop)
    ways = (
        f"{flag('categorical', layer.name)} if they are classes, or {flag('continuous', layer.name)} if "
        "amounts"
    )
    if layer.categorical is None and (sign := sign_of_classes(raster.dataset, raster.band)):
        raise InputError(f"{raster.where} has {sign}, as maps of classes do. For its values, add {ways}.")
    if layer.categorical is None and looks_like_classes(raster, backdrop):
        return [warn(f"{raster.where} holds only a few whole numbers, here read as amounts. Add {ways}.")]
    return []


def review_features(features: Sequence[SurfaceFeature], values: Floats) -> list[Note]:
    """Describe (features, cells) values, and check that the features can be told apart."""
    notes = []
    for f in (f for f in features if f.kind == "amount"):
        unit = "" if f.unit == "unit" else f" {f.unit}"
        text = (
            f"Layer {f.layer} runs from {f.low:.4g} to {f.high:.4g}{unit}, with mean "
            f"{round(f.mean / f.sd, 6) * f.sd + 0:.4g} and SD {f.sd:.4g}."
        )
        if max(f.high - f.mean, f.mean - f.low) > _OUTLYING * f.sd:
            notes.append(warn(f"{text} A few extreme cells may decide its effect. Consider its logarithm."))
        else:
            notes.append(info(text))
    correlation = values @ values.T / values.shape[1]
    sizes, directions = np.linalg.eigh(correlation)
    if sizes[0] < _THE_SAME:
        names = dict.fromkeys(
            f.layer for f, x in zip(features, directions[:, 0], strict=True) if abs(x) > 0.05
        )
        raise InputError(f"The layers {name_some(names)} are the same map, but for scale. Leave one out.")
    for i, j in zip(*np.nonzero(np.triu(np.abs(correlation) >= _COLLINEAR, 1)), strict=True):
        if features[i].layer != features[j].layer:
            notes.append(
                warn(
                    f"Layers {features[i].label} and {features[j].label} are nearly collinear (correlation "
                    f"{correlation[i, j]:.2f} over cells), so the data can hardly tell their effects apart."
                )
            )
    return notes
