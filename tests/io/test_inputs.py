import warnings

import geopandas
import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.features import rasterize
from rasterio.rpc import RPC
from rasterio.warp import reproject

import gpuseg
from gpuseg.io.inputs.source import Source
from tests.helpers import DATA, UTM, assert_one_line_error, assert_partition, command, real, synthetic, write

VALUES = synthetic(128).values
HOLE = np.zeros((128, 128), bool)
HOLE[20:50, 30:90] = True
REFUSED = {"all_nodata.tif": "every pixel", "subdatasets.nc": ":blue", "envi.hdr": "data file"}
AWKWARD = sorted(path.name for path in DATA.glob("awkward/*")) or ["absent"]


def labels(image, **options):
    return gpuseg.segment(image, **options).labels


@pytest.mark.parametrize("name", AWKWARD)
def test_every_awkward_file_gives_its_objects_or_says_why_not(here, name):
    path = real(f"awkward/{name}")
    result = command("segment", path, "out.tif", "-o", "out.gpkg", "--preview", "out.png")
    if name in REFUSED:
        return assert_one_line_error(result, REFUSED[name])
    assert result.exit_code == 0 and ("--nodata -32767" in result.stderr) == name.startswith("undeclared")
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as source, rasterio.open("out.tif") as out:
        valid = source.read(1) != 0 if name.startswith("complex") else source.dataset_mask() > 0
        assert_partition(out.read(1), valid)
        assert (out.crs, out.transform, len(out.gcps[0])) == (source.crs, source.transform, len(source.gcps[0]))
        objects = geopandas.read_file("out.gpkg")
        burnt = rasterize(zip(objects.geometry, objects.label), out.shape, transform=out.transform)
        assert objects.is_valid.all() and (burnt == out.read(1)).all()


@pytest.mark.parametrize(
    ("dtype", "fill", "declared"),
    [("uint16", 0, 0), ("int16", -9999, -9999), ("float32", np.nan, None), ("float32", np.inf, None),
     ("float64", -np.inf, -1), ("float32", np.nan, np.nan), ("float32", -3.4028235e38, -3.40282e38)],
)  # fmt: skip
def test_nodata_in_any_one_band_is_left_out(here, dtype, fill, declared):
    values = VALUES.astype(dtype)
    values[2, HOLE] = fill
    assert (labels(write(here / "a.tif", values, nodata=declared)) == labels(VALUES, mask=~HOLE)).all()


def test_a_lone_zero_in_8_bit_colour_is_shadow(here):
    values = (VALUES[:3] // 20).clip(1, 255).astype(np.uint8)
    values[:, HOLE], values[0, 100:] = 0, 0
    assert ((labels(write(here / "a.tif", values, nodata=0)) == 0) == HOLE).all()


def test_each_band_may_have_its_own_nodata(here):
    values = VALUES[:2].copy()
    values[0, :9], values[1, -9:], values[1, 60] = 1, 2, 1
    write(here / "a.tif", values)
    bands = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{n}"><NoDataValue>{n}</NoDataValue><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">a.tif</SourceFilename>'
        f"<SourceBand>{n}</SourceBand></SimpleSource></VRTRasterBand>"
        for n, kind in ((1, "UInt16"), (2, "Float32"))
    )
    (here / "a.vrt").write_text(f'<VRTDataset rasterXSize="128" rasterYSize="128">{bands}</VRTDataset>')
    assert np.flatnonzero(~labels("a.vrt").any(axis=1)).tolist() == [*range(9), *range(119, 128)]


def test_alpha_and_internal_masks_hide_pixels(here):
    expected = labels(VALUES, mask=~HOLE)
    with rasterio.open(
        write(here / "alpha.tif", np.concatenate([VALUES, 65535 * ~HOLE[None]], dtype="u2", casting="unsafe")), "r+"
    ) as dataset:
        dataset.colorinterp = [ColorInterp.gray, *[ColorInterp.undefined] * 3, ColorInterp.alpha]
    with rasterio.open(write(here / "masked.tif", VALUES), "r+") as dataset:
        dataset.write_mask(~HOLE)
    assert (labels("alpha.tif") == expected).all() and (labels("masked.tif") == expected).all()


def test_near_infrared_tagged_as_alpha_is_data(here):
    values = (VALUES // 24).astype(np.uint8)
    with pytest.warns(gpuseg.GpusegWarning, match="tagged as alpha"):
        assert (labels(write(here / "a.tif", values)) == labels(values)).all()


def test_a_wholly_nodata_band_is_left_out():
    values = np.concatenate([VALUES, np.full((1, 128, 128), np.nan)])
    with pytest.warns(gpuseg.GpusegWarning, match="wholly nodata: 5"):
        result = gpuseg.segment(values)
    assert (result.labels == labels(VALUES)).all() and result.to_geodataframe()["mean_b5"].isna().all()


@pytest.mark.parametrize(
    ("name", "profile"),
    [("big endian é.tif", {"endianness": "big"}),
     ("a.jp2", {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}),
     ("a.dat", {"driver": "ENVI"}), ("a.img", {"driver": "HFA"})],
)  # fmt: skip
def test_formats_and_paths(here, name, profile):
    (here / "un dossier à part").mkdir()
    result = gpuseg.segment(write(here / "un dossier à part" / name, VALUES, **profile))
    assert (result.labels == labels(VALUES)).all() and result.transform == UTM["transform"]


def test_a_world_file_a_palette_one_bit_and_complex(here):
    from PIL import Image

    Image.fromarray(HOLE).save("bits.png")
    (here / "bits.pgw").write_text("2\n0\n0\n-2\n500001\n5399999\n")
    result = gpuseg.segment("bits.png")
    assert result.transform == UTM["transform"] and ((result.labels == result.labels[25, 40]) == HOLE).all()
    classes = (np.indices((20, 30))[1] // 10).astype(np.uint8)
    with rasterio.open(write(here / "palette.tif", classes), "r+") as dataset:
        dataset.write_colormap(1, {0: (0, 0, 0), 1: (250, 0, 0), 2: (240, 0, 0)})
    assert gpuseg.segment("palette.tif", n_segments=2).to_geodataframe()["mean_red"].tolist() == [0, 245]
    phase = np.array([1, 1j, -1, -1j])[np.random.default_rng(0).integers(0, 4, (128, 128))]
    assert (labels(write(here / "sar.tif", (VALUES[0] * phase).astype("c8"))) == labels(VALUES[0])).all()


def test_a_subdataset_can_be_named():
    assert gpuseg.segment(f"netcdf:{real('awkward/subdatasets.nc')}:blue").n_segments > 0


def test_gcps_and_rpcs_reach_the_output_even_from_a_window(here):
    gcps = [GroundControlPoint(row, col, 10 + col / 1e3, 50 - row / 1e3) for row in (0, 128) for col in (0, 128)]
    offsets = {f"{name}_{part}": 1.0 for name in ("height", "lat", "line", "long", "samp") for part in ("off", "scale")}
    rpcs = RPC(**offsets, **{f"{a}_{b}_coeff": [1.0] + [0.0] * 19 for a in ("line", "samp") for b in ("num", "den")})
    write(here / "a.tif", VALUES, gcps=gcps, rpcs=rpcs, crs="EPSG:4326", transform=None)
    gpuseg.segment("a.tif", window=(10, 20, 50, 60)).save("out.tif")
    with rasterio.open("out.tif") as out:
        assert (out.gcps[0][0].row, out.gcps[0][0].col, out.gcps[0][0].x, out.gcps[1]) == (-20, -10, 10, "EPSG:4326")
        assert (out.rpcs.line_off, out.rpcs.samp_off) == (-19, -9)
    with pytest.warns(gpuseg.GpusegWarning, match="pixel coordinates"):
        gpuseg.segment("a.tif").save("out.gpkg")


def test_an_undeclared_collar_is_pointed_out(here):
    values = VALUES.copy()
    values[:, np.add(*np.indices((128, 128))) < 70] = 0
    with pytest.warns(gpuseg.GpusegWarning, match="--nodata 0"):
        gpuseg.segment(write(here / "collar.tif", values))
    with warnings.catch_warnings(action="error"):
        assert labels("collar.tif", nodata=0)[0, 0] == 0 and labels(write(here / "plain.tif", VALUES)).all()


def test_band_files_are_stacked_on_the_finest_grid(here):
    coarse = Affine(4, 0, 500_000, 0, -4, 5_400_000)
    files = [write(here / "B11.tif", VALUES[0, ::2, ::2], transform=coarse), write(here / "B04.tif", VALUES[1])]
    expected = np.stack([VALUES[0, ::2, ::2].repeat(2, 0).repeat(2, 1), VALUES[1]])
    result = gpuseg.segment(files)
    assert (result.labels == labels(expected)).all() and result.transform == UTM["transform"]
    assert {"mean_b11", "mean_b04"} <= set(result.to_geodataframe())
    assert (Source(files, bands=[2, 1], window=(3, 5, 40, 30)).read().values == expected[::-1, 5:35, 3:43]).all()
    write(here / "half.tif", VALUES[2, :, :64])
    assert (labels([files[1], "half.tif"]).all(axis=0) == (np.arange(128) < 64)).all()
    write(here / "far.tif", VALUES[2], transform=Affine(2, 0, 600_000, 0, -2, 5_400_000))
    assert_one_line_error(command("segment", *files, "far.tif", "out.tif"), "far.tif", "does not overlap")


def test_a_window_or_bounds(here):
    path, expected = write(here / "a.tif", VALUES), labels(VALUES[:, 20:80, 10:60])
    box = 500_020, 5_399_840, 500_120, 5_399_960
    for area in {"window": (10, 20, 50, 60)}, {"window": rasterio.windows.Window(10, 20, 50, 60)}, {"bounds": box}:
        result = gpuseg.segment(path, **area)
        assert (result.labels == expected).all() and tuple(result.to_geodataframe().total_bounds) == box
    assert gpuseg.evaluate(result, image=path)["n_segments"] == expected.max()


def test_a_mask_of_polygons_or_a_raster_in_any_crs(here):
    path = write(here / "a.tif", VALUES)
    area = geopandas.GeoSeries([shapely.box(500_060, 5_399_900, 500_180, 5_399_960)], crs=UTM["crs"])
    area.to_crs(4326).to_file("area.geojson")
    write(here / "same.tif", HOLE.astype(np.uint8))
    for mask in "area.geojson", area, "same.tif":
        assert ((labels(path, mask=mask) > 0) == HOLE).all()
    place = {"src_crs": UTM["crs"], "src_transform": UTM["transform"], "dst_crs": "EPSG:3857", "dst_resolution": 0.5}
    warped, transform = reproject(HOLE.astype(np.uint8), **place)
    assert (
        (labels(path, mask=write(here / "warped.tif", warped, crs="EPSG:3857", transform=transform)) > 0) == HOLE
    ).all()
    with pytest.raises(gpuseg.InputError, match="overlaps the image"):
        labels(path, mask=area.translate(1e4))


def test_every_kind_of_input_gives_the_same_labels(here):
    values = np.where(HOLE, 0, VALUES)
    path, expected = write(here / "a.tif", values, nodata=0), labels(VALUES, mask=~HOLE)
    frozen = np.asfortranarray(values)
    frozen.flags.writeable = False
    with rasterio.open(path) as dataset, rioxarray.open_rasterio(path) as cube:
        for image in (
            str(path),
            f"file://{path}",
            dataset,
            dataset.read(masked=True),
            cube,
            cube.transpose("x", "y", "band"),
        ):
            assert (labels(image) == expected).all()
        placed = gpuseg.segment(cube[:, 10:, 5:])
        assert placed.crs == UTM["crs"] and (placed.transform.c, placed.transform.f) == (500_010, 5_399_980)
    assert (labels(frozen, nodata=0) == expected).all()
    assert (labels(np.moveaxis(values, 0, -1), nodata=0, channel_axis=-1) == expected).all()
    with pytest.raises(gpuseg.InputError, match="closed"):
        labels(dataset)
    with pytest.raises(gpuseg.InputError, match="channel_axis=-1"):
        labels(np.moveaxis(values, 0, -1))


def test_a_scene_too_large_is_recognised_from_its_header(here):
    (here / "huge.vrt").write_text(
        '<VRTDataset rasterXSize="900000" rasterYSize="900000"><VRTRasterBand band="1"/></VRTDataset>'
    )
    assert_one_line_error(command("segment", "huge.vrt", "out.tif", "--method", "line-based"), "too large", "GB")
    assert_one_line_error(command("evaluate", "huge.vrt", "--image", "huge.vrt"), "too large", "GB")


def test_files_beside_a_tiff_give_its_place_nodata_and_mask(here):
    values, hidden = np.arange(1, 25, dtype=np.uint8).reshape(1, 4, 6), np.arange(24).reshape(4, 6) < 6
    write("a.tif", values, crs=None, transform=None)
    (here / "a.tfw").write_text("2\n0\n0\n-2\n11\n19\n")
    band = '<PAMRasterBand band="1"><NoDataValue>24</NoDataValue></PAMRasterBand>'
    (here / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open("a.tif", "r+") as dataset:
        dataset.write_mask(~hidden)
    result = gpuseg.segment("a.tif")
    assert (here / "a.tif.msk").exists() and result.transform[:6] == (2, 0, 10, 0, -2, 20)
    assert ((result.labels == 0) == hidden | (values[0] == 24)).all()
