"""Cubes as the real odc-stac and stackstac make them, from local files."""

import datetime

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray
from affine import Affine
from rasterio.windows import Window

import gpuseg
from gpuseg.io.inputs.source import Source
from tests.helpers import synthetic, write

pytestmark = [pytest.mark.extras, pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")]
PLACE = Affine(10, 0, 500_000, 0, -10, 5_400_000)
TRUTH = synthetic(96)
Y, X = np.indices((96, 96))
CLOUDS = [np.hypot(Y - y, X - x) < 20 for y, x in ((20, 20), (60, 70), (70, 20))]


@pytest.fixture
def stackstac():
    return pytest.importorskip("stackstac")


@pytest.fixture
def odc_stac():
    return pytest.importorskip("odc.stac")


def items(folder, year=2023):
    """Three dates of red, near infrared and a classification layer, with a bright cloud in each."""
    pystac, found = pytest.importorskip("pystac"), []
    extensions = [f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json" for name in ("projection", "raster")]
    for month, cloud in enumerate(CLOUDS, 4):
        when = datetime.datetime(year, month, 1 + year % 5, 10, 30)
        item = pystac.Item(f"{year}-{month}", None, None, when, {"proj:epsg": 32631}, stac_extensions=extensions)
        red, nir = np.where(cloud, 9000, TRUTH.values[[0, 3]] + month)
        for name, plane in {"red": red, "nir": nir, "scl": 4 + 5 * cloud}.items():
            path = write(folder / f"{item.id}-{name}.tif", plane.astype("uint16"), transform=PLACE, nodata=0)
            about = {"proj:shape": [96, 96], "proj:transform": list(PLACE)[:6]}
            about["raster:bands"] = [{"data_type": "uint16", "nodata": 0}]
            item.add_asset(name, pystac.Asset(str(path), None, None, pystac.MediaType.COG, ["data"], about))
        found.append(item)
    return found


STEPS = {
    "as it comes": (lambda cube: cube, Affine.identity()),
    "a median": (lambda cube: cube.median("time"), Affine.identity()),
    "a Dataset": (lambda cube: cube.median("time").to_dataset("band"), Affine.identity()),
    "a Dataset's variable": (lambda cube: cube.to_dataset("band")["red"], Affine.identity()),
    "an index": (lambda cube: cube.sel(band="nir") / cube.sel(band="red"), Affine.identity()),
    "no attributes": (lambda cube: cube.where(cube > 0).drop_attrs(), Affine.identity()),
    "a crop": (lambda cube: cube[..., 5:, 8:].drop_attrs(), Affine.translation(8, 5)),
    "a flip": (lambda cube: cube.sortby("y"), Affine(1, 0, 0, 0, -1, 96)),
    "coarsened by 2": (lambda cube: cube.coarsen(x=2, y=2).mean(keep_attrs=True), Affine.scale(2)),
    "coarsened by 3": (lambda cube: cube.coarsen(x=3, y=3).mean(keep_attrs=True), Affine.scale(3)),
    "every third": (lambda cube: cube[..., 1::3, 1::3], Affine.scale(3)),
    "through rioxarray": (lambda cube: cube.rio.write_crs(32631).rio.isel_window(WINDOW), Affine.translation(4, 6)),
    "in memory": (lambda cube: cube.compute(), Affine.identity()),
}
WINDOW = Window(4, 6, 50, 50)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("maker", ["stackstac", "stackstac with centres", "odc-stac"])
def test_a_cubes_place_survives_the_usual_steps(tmp_path, stackstac, odc_stac, maker, step):
    if maker == "odc-stac":
        cube = odc_stac.load(items(tmp_path), chunks={}).to_array("band").transpose("time", ...)
    else:
        labels = "center" if "centres" in maker else "topleft"
        cube = stackstac.stack([item.to_dict() for item in items(tmp_path)], rescale=False, xy_coords=labels)
    change, moved = STEPS[step]
    grid = Source(change(cube)).grid
    assert grid.transform.almost_equals(PLACE * moved) and grid.crs == "EPSG:32631"


def test_a_place_that_cannot_be_known_is_said_to_be_unsure(tmp_path, stackstac):
    cube = stackstac.stack([item.to_dict() for item in items(tmp_path)], rescale=False)[0].rio.write_crs(32631)
    for unsure in cube.rio.reproject(32632), cube.coarsen(x=2, y=2).mean().drop_attrs(deep=False):
        with pytest.warns(gpuseg.GpusegWarning, match="xy_coords='center'"):
            Source(unsure)


@pytest.mark.parametrize("tiles", [{}, {"tile_size": 48}])
@pytest.mark.parametrize("maker", ["stackstac", "odc-stac"])
def test_each_date_loses_its_own_cloud(tmp_path, stackstac, odc_stac, maker, tiles):
    if maker == "odc-stac":
        cube = odc_stac.load(items(tmp_path), chunks={"x": 40, "y": 40})
    else:
        cube = stackstac.stack([item.to_dict() for item in items(tmp_path)], rescale=False).to_dataset("band")
    image = cube[["red", "nir"]].isel(time=[2, 0, 1])
    result = gpuseg.segment(image, mask=cube.scl.isin([4, 5]), nodata_when="all", **tiles)
    table = result.to_geodataframe()
    assert result.labels.all() and result.transform == PLACE and table.filter(like="max_").max(axis=None) < 9000
    clear = xarray.DataArray(np.where(CLOUDS[0], np.nan, TRUTH.values[0] + 4).ravel(), {"id": result.labels.ravel()})
    np.testing.assert_allclose(table["mean_red_20230404"], clear.groupby("id").mean(), rtol=1e-6)


def test_a_model_of_one_year_maps_the_next(tmp_path, odc_stac):
    kinds, maps, model = 1 + TRUTH.classes[TRUTH.objects - 1], [], None
    for year in 2023, 2024:
        cube = odc_stac.load(items(tmp_path, year), chunks={})
        reading = {"mask": cube.scl, "mask_values": 4, "nodata_when": "all"}
        learning = {"model": model} if model else {"samples": kinds, "trees": 10}
        model = gpuseg.classify(TRUTH.objects, cube[["red", "nir"]], **learning, **reading)
        maps.append(model.to_geodataframe()["class"].tolist())
    assert maps[0] == maps[1] and len(set(maps[0])) > 2


@pytest.mark.parametrize("rescale", [True, False])
@pytest.mark.parametrize("step", ["as it comes", "a median", "a Dataset", "in memory"])
def test_stackstacs_scale_and_offset_count_once(tmp_path, stackstac, step, rescale):
    found = items(tmp_path)
    for item in found:
        item.assets["nir"].extra_fields["raster:bands"][0].update(scale=1e-4, offset=-0.1)
    cube = STEPS[step][0](stackstac.stack(found, rescale=rescale))
    table = gpuseg.attributes(np.ones((96, 96), int), cube)
    assert table.filter(regex="min.*nir").min(axis=None) == pytest.approx(TRUTH.values[3].min() / 1e4 - 0.1, abs=1e-3)
    assert table.filter(regex="min.*scl").min(axis=None) == 4
