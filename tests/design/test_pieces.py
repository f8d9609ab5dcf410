"""Pieces of cells, against shapely's overlay of each cell with each polygon."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

import ppql
from ppql._base.checks import Limit
from ppql._design import cutting
from ppql._design.layers import apart
from tests.cases import CRS, HOLED, SOUTH, UNIT, WEST, raster

SQUARE = ppql.Window.from_bounds(0, 0, 100, 100)


def scattered(window, count=300, seed=0):
    return ppql.simulate_pattern(window, count / window.area, rng=seed)


def blobs(rng, count):
    """Polygons that overlap, have holes, leave gaps and reach beyond the unit square."""
    hulls = shapely.convex_hull(
        shapely.multipoints(rng.uniform(0, 1, (count, 1, 2)) + rng.normal(0, 0.2, (count, 6, 2)))
    )
    return hulls - shapely.buffer(shapely.centroid(hulls), 0.03, quad_segs=2)


def zones(shapes, window):
    """Each polygon less the smaller ones, and last the ground that none covers."""
    smaller = [[other for other in shapes if other.area < own.area] for own in shapes]
    own = [
        shape - shapely.union_all(rest) if rest else shape
        for shape, rest in zip(shapes, smaller, strict=True)
    ]
    return np.array([*own, window - shapely.union_all(shapes)]) & window


def boxes(scheme):
    image, (dx, dy) = scheme.to_xarray()["weights"], scheme.cell_size
    x, y = (own[image.notnull().values] for own in np.meshgrid(image.x, image.y))
    return shapely.box(x - dx / 2, y - dy / 2, x + dx / 2, y + dy / 2)


@given(st.integers(0, 10**6), st.floats(0.08, 0.6))
def test_two_layers_of_polygons_cut_cells_exactly(seed, cell):
    rng, trees = np.random.default_rng(seed), scattered(HOLED)
    layers = {
        n: zones(blobs(rng, size), shapely.box(-9, -9, 9, 9))[:-1]
        for n, size in (("a", 4), ("b", 3))
    }
    frames = {
        n: gpd.GeoDataFrame({n: np.arange(len(s), dtype=float)}, geometry=s)
        for n, s in layers.items()
    }
    scheme = ppql.build_quadrature(trees, frames, cell_size=cell)
    pieces, cells = scheme.pieces, boxes(scheme)
    a, b = (zones(layers[n], HOLED.geometry)[pieces[n].fillna(-1).astype(int)] for n in "ab")
    exact = cells[pieces["cell"]] & a & b
    # Only a hairline may pass to a neighbour in its cell.
    is_exact = np.abs(pieces["weights"] - shapely.area(exact)) < 1e-9 * cell**2
    assert (~is_exact).sum() <= max(2, 0.1 * len(is_exact))
    np.testing.assert_allclose(pieces["weights"], shapely.area(exact), atol=0.02 * cell**2)
    centres = shapely.get_coordinates(shapely.centroid(exact[is_exact]))
    np.testing.assert_allclose(pieces[is_exact][["x", "y"]], centres, atol=1e-5)
    counts = [shapely.contains_xy(shape, *trees.xy.T).sum() for shape in exact[is_exact]]
    assert pieces["counts"][is_exact].tolist() == counts
    totals = pieces.groupby("cell")[["weights", "counts"]].sum()
    np.testing.assert_allclose(totals, np.c_[scheme.weights, scheme.counts])


@given(st.floats(0.02, 0.3), st.floats(0.02, 0.3), st.floats(0.01, 1), st.booleans())
def test_classes_keep_their_exact_areas_and_points_on_any_north_up_pixels(
    dx, dy, shift, is_flipped
):
    shape = int(1 / dy) + 3, int(1 / dx) + 3
    codes = np.random.default_rng(0).choice(list("abc"), shape, p=[0.8, 0.15, 0.05])
    classes, trees = raster(codes, -shift * dx, 1 + shift * dy, (dx, dy)), scattered(HOLED)
    fence = shapely.Point(0.4, 0.5).buffer(0.3)
    given = {"class": classes[::-1] if is_flipped else classes, "fence": fence}
    pieces = ppql.build_quadrature(trees, given, cell_size=0.25).pieces
    x, y = np.meshgrid(classes.x, classes.y)
    pixels = shapely.box(x - dx / 2, y - dy / 2, x + dx / 2, y + dy / 2)
    for name, own in pieces[pieces["fence"] == "inside"].groupby("class", observed=True):
        ground = shapely.union_all(pixels[codes == name]) & fence & HOLED.geometry
        # A pixel's edge within a thousandth of a pixel of a cell's is taken as that.
        assert own["weights"].sum() == pytest.approx(ground.area, abs=2e-3 * max(dx, dy))
        assert own["counts"].sum() == shapely.contains_xy(ground, *trees.xy.T).sum()


def test_a_scheme_keeps_a_row_for_each_cell():
    fence, trees = shapely.box(12, 0, 57, 100), scattered(SQUARE)
    plain = ppql.build_quadrature(trees, cell_size=10)
    scheme = ppql.build_quadrature(trees, {"cell": fence}, cell_size=10)
    assert (len(scheme), len(scheme.pieces), len(plain.pieces)) == (100, 120, 100)
    for name in "weights", "counts", "centroids":
        np.testing.assert_allclose(getattr(scheme, name), getattr(plain, name))
    assert scheme.covariates["cell"][:10].tolist() == ["outside", *["inside"] * 5, *["outside"] * 4]
    assert list(scheme.pieces) == ["cell", "weights", "counts", "cell_covariate", "x", "y"]


def test_a_rare_class_survives_coarse_cells_and_blocks(monkeypatch):
    codes = np.where(np.indices((50, 50)).sum(axis=0) % 10, "common", "rare")
    monkeypatch.setattr(cutting, "_RECTANGLES_AT_ONCE", 300)
    scheme = ppql.build_quadrature(scattered(SQUARE), {"v": raster(codes, size=2)}, cell_size=10)
    assert set(scheme.covariates["v"]) == {"common"}
    assert scheme.pieces.groupby("v", observed=True)["weights"].sum().tolist() == pytest.approx(
        [9000, 1000]
    )


@pytest.mark.parametrize("most", [10**6, 10])
def test_turned_or_very_many_pixels_are_sampled_evenly(most, monkeypatch):
    monkeypatch.setattr("ppql._design.layers._MOST_PIXELS", most)
    codes = np.random.default_rng(1).choice([1, 2], (100, 100), p=[0.9, 0.1])
    turn = Affine.rotation(20 * (most > 10), (50, 50)) * Affine(2, 0, -50, 0, -2, 150)
    classes = (
        raster(codes).drop_vars(["x", "y"]).rio.write_transform(turn).assign_attrs(categorical=1)
    )
    trees = scattered(SQUARE, 3000)
    rare = ppql.build_quadrature(trees, {"v": classes}, cell_size=5).pieces.query("v == 2")
    row, column = np.nonzero(codes == 2)
    pixels = shapely.union_all(shapely.box(column, row, column + 1, row + 1))
    ground = shapely.affinity.affine_transform(pixels, turn.to_shapely()) & SQUARE.geometry
    assert rare["weights"].sum() == pytest.approx(ground.area, rel=0.02)
    assert rare["counts"].sum() == pytest.approx(
        shapely.contains_xy(ground, *trees.xy.T).sum(), rel=0.05
    )


def test_polygons_in_degrees_cut_as_those_in_metres_and_leave_no_hairlines():
    window = ppql.Window.from_bounds(WEST, SOUTH, WEST + 1000, SOUTH + 800, CRS)
    seeds = shapely.multipoints(scattered(window, 30).xy)
    shapes = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=window.geometry))
    frame = gpd.GeoDataFrame(geometry=shapes & window.geometry, crs=CRS).assign(
        v=lambda f: f.geometry.area
    )
    moved = frame.set_geometry(frame.to_crs(4326).set_precision(1e-7))
    fit = ppql.fit("v", scattered(window), {"v": moved}, cell_size=50, pcf="poisson")
    areas = fit.scheme.pieces.groupby("v", dropna=False)["weights"].sum()
    np.testing.assert_allclose(areas, areas.index, rtol=1e-3)
    assert not fit.notes


def test_a_neighbour_that_grazes_the_window_is_no_class_but_a_tiny_district_is():
    shapes = [
        shapely.box(0.01, -9, 55, 109),
        shapely.box(55, -9, 109, 109),
        shapely.box(-50, -9, 0.01, 109),
    ]
    frame = gpd.GeoDataFrame({"v": list("abcd")}, geometry=[*shapes, shapely.box(3, 3, 3.2, 3.2)])
    pieces = ppql.build_quadrature(scattered(SQUARE), {"v": frame}, cell_size=10).pieces
    areas = pieces.groupby("v", observed=False)["weights"].sum().to_dict()
    assert areas == pytest.approx({"a": 5499.96, "b": 4500, "d": 0.04})


def test_a_point_on_an_edge_goes_east_or_north_unless_that_leaves_the_window():
    shapes = shapely.box([0, 43, 0], [0, 0, 97], [43, 100, 100], [97, 97, 100])
    frame = gpd.GeoDataFrame({"v": list("wen")}, geometry=shapes)
    trees = ppql.PointPattern([[43, 50], [20, 97], [100, 96], [55, 100], [0, 0]], SQUARE)
    pieces = ppql.build_quadrature(trees, {"v": frame}, cell_size=10).pieces
    assert pieces.groupby("v", observed=True)["counts"].sum().to_dict() == {"e": 2, "n": 2, "w": 1}


@pytest.mark.parametrize(
    ("bounds", "crs", "shape", "share"),
    [
        ((170, -10, 190, 10), 4326, shapely.box(-180, -30, -175, 30), 0.25),
        ((-5e5, -5e5, 5e5, 5e5), 3413, shapely.box(-45, 60, 45, 90), 0.25),
        ((-5e5, -5e5, 5e5, 5e5), 3413, shapely.box(-180, 88, 180, 90), 0.147),
    ],
)
def test_polygons_cut_across_the_antimeridian_and_round_a_pole(bounds, crs, shape, share):
    window = ppql.Window.from_bounds(*bounds, crs)
    layer = gpd.GeoSeries([shapely.segmentize(shape, 1)], crs=4326)
    size = np.sqrt(window.area) / 7.3
    pieces = ppql.build_quadrature(scattered(window), {"v": layer}, cell_size=size).pieces
    assert pieces.query("v == 'inside'")["weights"].sum() / window.area == pytest.approx(
        share, 0.01
    )


def test_a_finer_raster_is_averaged_over_each_piece():
    x = np.tile(np.arange(0.5, 100), (100, 1))
    given = {"z": raster(x**2), "fence": shapely.box(-1, -1, 34, 101)}
    scheme = ppql.build_quadrature(scattered(SQUARE), given, cell_size=10)
    own = scheme.pieces.query("cell == 3").set_index("fence")["z"]
    assert own.to_dict() == pytest.approx(
        {"inside": np.mean(x[0, 30:34] ** 2), "outside": np.mean(x[0, 34:40] ** 2)}
    )
    assert scheme.covariates["z"][3] == pytest.approx(np.mean(x[0, 30:40] ** 2))


def test_too_many_pieces_are_refused_before_they_are_made(monkeypatch):
    edges = np.linspace(0, 1, 12_001)
    stripes = gpd.GeoDataFrame({"v": edges[1:]}, geometry=shapely.box(edges[:-1], 0, edges[1:], 1))
    monkeypatch.setattr(cutting, "cut_at", None)
    with pytest.raises(ppql.PpqlError, match=r"pieces.*10,000,000\. Raise cell_size"):
        ppql.fit("v", scattered(UNIT), {"v": stripes}, cell_size=0.001)
    monkeypatch.undo()
    monkeypatch.setattr(cutting, "PIECES", Limit(50, "pieces"))
    classes = raster(np.random.default_rng(0).choice(list("ab"), (50, 50)), size=2)
    with pytest.raises(ppql.PpqlError, match="needs 100 pieces"):
        ppql.fit("v", scattered(SQUARE), {"v": classes}, cell_size=10)


@pytest.mark.parametrize(
    ("values", "name", "attrs", "mean"),
    [
        ([350, 20], "aspect", {}, 5),
        ([350, 20], "z", {"long_name": "Wind direction"}, 5),
        ([350, 20], "z", {"circular": True}, 5),
        ([350, 20], "aspect", {"circular": False}, 185),
        ([350, 20], "height", {}, 185),
        ([-170, 160], "aspect", {}, 175),
        (np.radians([350, 20]), "Aspect_rad", {}, np.radians(5)),
        ([-0.9, 0.5], "aspect", {}, -0.2),
        ([350, 20, -1, -1], "aspect", {}, 5),
    ],
)
def test_angles_are_averaged_as_directions(values, name, attrs, mean):
    angles = raster(np.tile(np.array(values, float), (100, 100 // len(values)))).assign_attrs(attrs)
    given = {name: angles, "fence": shapely.box(-1, -1, 101, 44)}
    pieces = ppql.build_quadrature(scattered(SQUARE), given, cell_size=20).pieces
    np.testing.assert_allclose(pieces[name], mean)
    smoothed = ppql.smooth(angles.rename(name), 8)
    assert smoothed[50, 50].item() == pytest.approx(mean, abs=0.02)


def test_angles_are_interpolated_the_short_way():
    aspect = raster(np.tile([350.0, 10], (2, 1)), size=50)
    cells = ppql.build_quadrature(scattered(SQUARE), {"aspect": aspect}, cell_size=10).covariates
    assert pd.Series(np.cos(np.radians(cells["aspect"]))).min() > np.cos(np.radians(10.01))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shares", [[0, 1, 0, 0], [0.1, 0.7, 0.1, 0.1], [0.25] * 4])
def test_of_crowded_polygons_the_last_holds_and_no_ground_counts_twice(seed, shares):
    rng = np.random.default_rng(seed)
    shapes = shapely.buffer(shapely.points(rng.random((80, 2))), rng.uniform(0.02, 0.2, 80))
    codes, xy = rng.choice([-1, 0, 1, 2], 80, p=shares), rng.random((2, 2000))
    parts, kept, _ = apart(shapes, codes)
    over, within = (shapely.contains_xy(each[:, None], *xy) for each in (shapes, parts))
    is_covered = over.any(axis=0)
    np.testing.assert_array_equal(within.sum(axis=0), is_covered)
    expected = codes[::-1][over[::-1].argmax(axis=0)]
    np.testing.assert_array_equal(kept[within.argmax(axis=0)][is_covered], expected[is_covered])
