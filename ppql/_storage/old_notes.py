"""The kinds of the notes that ppql 0.1.0 saved without one.

The wording here is that release's, and does not follow later changes to the notes.
"""

import re

# A note may begin with its plot's number, or hold the name of a file, column or covariate, which
# can be any text. So each is known by the fixed words at its end.
_ENDINGS = {
    "encoding_guessed": r"name it with encoding=",
    "layer_chosen": r"Of the layers in .* was read",
    "coordinates_chosen": r"Of several pairs of coordinates, .* were used",
    "text_among_numbers": r"Mend those values to have them compared",
    "undeclared_nodata": r"Declare it to silence this|use read_raster\(nodata=\.\.\.\)",
    "polygons_overlap": r"Remove the overlaps to choose otherwise",
    "reprojected": r"Distances, cell sizes, x and y are in metres",
    "crs_overruled": r"was used, as asked",
    "crs_from_names": r"WGS 84 degrees(; crs= overrides this)?",
    "crs_assumed": r"correct this, (give the window crs=|pass crs= when reading it)",
    "crs_ignored": r"the mark was ignored\. Give its true CRS with crs=",
    "looks_like_degrees": r'longitude and latitude, pass crs="EPSG:4326"',
    "window_from_line": r"the area within it was used",
    "non_polygons_ignored": r"only its polygons were used",
    "window_mended": r"was mended\. Plot it to check",
    "missing_locations": r"Fill them in to keep them",
    "points_outside": r"check their coordinates and the window|\), plot\.crs\)",
    "repeated_locations": r"repeat a location, and were kept",
    "missing_marks": r"are in no group\. Fill it in",
    "cells_left_out": r"or use a covariate that covers the window",
    "not_converged": r'merge rare classes, or compare method="cl"',
    "estimators_disagree": r"QL and CL disagree: their maps .* or x and y",
    "fell_back": r"so WCL was used instead\. .* or x and y",
    "few_points": r"check them with fit\.bootstrap\(\)",
    "few_cells": r"blurs the covariates\. Lower cell_size",
    "wide_clustering": r"missing covariate in the cluster map(, add x and y, or raise rmax)?",
    "smooth_covariate": r"more plots would settle it",
    "large_cells": r"well under the window's width",
    "rounded_locations": r"Set cell_size to a multiple of that",
    "close_pairs": r"Try other families with pcf=, or lower rmax",
    "no_clustering": r"the errors are on the safe side",
    "small_clusters": r"or rmax to measure their size",
    "missing_intensity": r"Use a window that the covariates cover",
}


def kind_from_wording(text: str) -> str:
    for kind, ending in _ENDINGS.items():
        if re.search(rf"(?s)(?:{ending})\.\Z", text):
            return kind
    return "other"
