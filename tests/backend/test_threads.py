"""What a GPU asks of kernels: short threads, few launches, and no race. None of it needs CUDA."""

import contextlib
from unittest import mock

import numpy as np
import pytest
from scipy import ndimage

import gpuseg
from gpuseg import methods
from gpuseg.backend import devices
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import kernel
from gpuseg.classifier import slopes
from gpuseg.imaging.labels import components, in_raster_order, pieces_within
from gpuseg.imaging.runs import find_runs
from gpuseg.imaging.scene import count_valid, fit_overview
from gpuseg.imaging.watershed import watershed
from gpuseg.io.grid import Window
from gpuseg.merging import groups, regions
from gpuseg.objects.polygons import trace
from gpuseg.running import self_check
from tests.helpers import CPU, DATA, gpu_kernels, read, run, same_partition, synthetic
from tests.interleaving import Interleaved, has_atomics
from tests.step_counter import StepCounter

pytestmark = pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
MOST_STEPS = 50_000


@contextlib.contextmanager
def on(backend):
    with mock.patch.object(devices, "CpuBackend", lambda threads: backend):
        yield backend


class Launches(CpuBackend):
    def __init__(self):
        super().__init__()
        self.kernels = []

    def _launch(self, kernel, shape, args):
        self.kernels += [kernel.function] * (0 not in shape)
        super()._launch(kernel, shape, args)


def collar_and_lake(side=768):
    """Undeclared fill around land, and a lake with 3,400 specks."""
    image = np.zeros((4, side, side), np.uint16)
    image[:, 128:384, 128:-128] = np.tile(synthetic().values, 2)
    image[:, 384:-64, 128:-128] = 300
    image[:, 384:-64, 128:-128] += 40 * np.tile(np.pad(np.ones((3, 3), np.uint16), (2, 3))[:, 1:7], (40, 86))[:, :512]
    return image


@pytest.mark.xdist_group("steps")
class TestTheLongestThread:
    @pytest.mark.long
    @pytest.mark.parametrize("method", methods.MODULES)
    def test_is_short_beside_a_collar_and_a_lake(self, method):
        expected = run(collar_and_lake(), method)
        with on(StepCounter(backwards=True)) as counter:
            found = run(collar_and_lake(), method)
            table = found.to_geodataframe(texture=True)
        assert len(counter.longest) > 10 and not {k: n for k, n in counter.longest.items() if n > MOST_STEPS}
        assert (found.labels == expected.labels).all()
        if method == "auto":  # the scene does what it is meant to
            assert table.pixels.max() > 2 * MOST_STEPS and "_pool_large_groups" in counter.longest

    @pytest.mark.long
    @pytest.mark.parametrize("backwards", [False, True])
    @pytest.mark.parametrize("axes", [(0, 1), (1, 0)])
    def test_does_not_grow_with_the_side_in_a_default_run(self, axes, backwards):
        strip = np.zeros((2 * MOST_STEPS + 999, 6), np.uint16)
        strip[:, 3:] = np.arange(len(strip))[:, None] // 2
        with on(StepCounter(backwards)) as counter:
            table = gpuseg.segment(
                np.stack([strip.transpose(axes)] * 4), channel_axis=0, device="cpu"
            ).to_geodataframe()
        assert max(counter.longest.values()) <= MOST_STEPS and table.pixels.sum() == strip.size

    def test_an_outline_is_too_long_to_walk_and_short_to_rank(self):
        labels = np.ones((300, 300), np.int32)
        walking, ranking = StepCounter(), StepCounter()
        walking.allows_long_threads = True
        for counter in walking, ranking:
            trace(counter, labels, find_runs(CPU, labels, 1))
        assert walking.longest["_trace_objects"] > MOST_STEPS and max(ranking.longest.values()) < 200


class TestLargeObjects:
    """Against numpy, since they are summed by another road than small ones."""

    def test_their_attributes(self):
        random = np.random.default_rng(0)
        labels = ndimage.label(ndimage.gaussian_filter(random.normal(size=(1500, 900)), 2) > -0.03)[0]
        image = random.normal(1e4, 3, (2, *labels.shape))
        table, ids = gpuseg.attributes(labels, image), np.arange(1, labels.max() + 1)
        assert table.pixels.max() > 32 * 1024 * 20
        for name, measure in {"mean": ndimage.mean, "std": ndimage.standard_deviation, "min": ndimage.minimum}.items():
            np.testing.assert_allclose(table[f"{name}_b2"], measure(image[1], labels, ids), rtol=1e-9, atol=1e-9)
        padded = np.pad(labels, 1)
        sides = sum(
            np.bincount(padded[padded != np.roll(padded, *move)])[1:] for move in [(1, 0), (-1, 0), (1, 1), (-1, 1)]
        )
        assert (table.perimeter == sides).all() and (table.max_b1 == ndimage.maximum(image[0], labels, ids)).all()
        found = regions.measure(CPU, find_runs(CPU, labels, len(ids)), labels, image.astype(np.float32), True)
        boxes = [(rows.start, cols.start, rows.stop, cols.stop) for rows, cols in ndimage.find_objects(labels)]
        assert (found.geometry[:, :6] == np.column_stack([table.pixels, sides, boxes])).all()
        np.testing.assert_allclose(found.spreads[:, 1] / table.pixels, table.std_b2**2, rtol=1e-2, atol=1e-2)

    @pytest.mark.parametrize("members", [groups.LARGE_GROUP - 1, groups.LARGE_GROUP, groups.LARGE_GROUP + 1, 70_000])
    def test_a_crowded_group(self, members):
        random, count = np.random.default_rng(0), 2 * members + 50
        values = random.normal(50, 9, (1, 1, count)).astype(np.float32)
        labels = np.arange(1, count + 1, dtype=np.int32)[None]
        old, target = regions.measure(CPU, find_runs(CPU, labels, count), labels, values, True), np.arange(count)
        first, second = np.split(random.permutation(count)[: 2 * members + 2], 2)
        target[first], target[second] = first[0], second[0]
        found, (total,) = groups.form_groups(CPU, target.astype(np.int32))
        assert found.has_large_groups == (members > groups.LARGE_GROUP)
        if found.has_large_groups:
            groups.pool_large_groups(CPU, old, found)
        out = regions.allocate(CPU, total, 1, True)
        CPU.launch(groups.pool_groups, total, old, found, np.zeros(total, np.int32), 0, out)
        for group in first, second:
            own, r = values[0, 0, group].astype(float), found.table[group[0]] - 1
            expected = len(own), own.mean(), own.var() * len(own)
            np.testing.assert_allclose([out.geometry[r, 0], out.means[r, 0], out.spreads[r, 0]], expected, rtol=1e-4)


class TestLaunches:
    def test_a_wide_plateau_splits_midway_in_a_few(self):
        relief = np.ones((40, 3000), np.float32)
        relief[0, 0] = relief[-1, -1] = 0
        basins = watershed(backend := Launches(), relief, np.ones(relief.shape, np.uint8)).image
        assert same_partition(basins, 1 + (np.indices(relief.shape).sum(axis=0) > 1519)) and len(backend.kernels) < 16

    def test_a_winding_plateau_drains_along_itself(self):
        relief = np.full((41, 30), 9, np.float32)
        relief[::2], relief[1::4, -1], relief[3::4, 0] = 1, 1, 1
        relief[0, 0] = relief[-1, -1] = 0
        basins = watershed(CPU, relief, np.ones(relief.shape, np.uint8)).image
        assert (basins[:20:2] == 1).all() and (basins[22::2] == 2).all() and (basins[20] == [1] * 15 + [2] * 15).all()

    def scenes(self):
        yield synthetic(1000).values
        for name in "scenes/brazil_aerial_3band.tif", "scenes/naip_dakota_4band.tif", "scenes/sar_umbra_2000.tif":
            if (DATA / name).exists():
                yield read(DATA / name)[:, :1000, :1000]

    def test_a_default_run_of_a_megapixel_makes_500_at_most(self):
        for image in self.scenes():
            with on(Launches()) as backend:
                gpuseg.segment(image, device="cpu").to_geodataframe()
            assert 200 < len(backend.kernels) <= 500

    def test_the_self_check_has_every_kernel_of_a_default_run(self, here):
        self_check.workload_of().trial(checked := Launches())
        for image in *self.scenes(), collar_and_lake():
            with on(Launches()) as backend:
                gpuseg.segment(image, device="cpu").save("objects.gpkg", overwrite=True)
            assert not {function.__name__ for function in {*backend.kernels} - {*checked.kernels}}


@kernel()
def _loses_counts(i, counts):
    counts[0] += 1


class TestRaces:
    RACY = {  # noqa: RUF012
        "auto": "_find_roots _join_rows _first_front _pool_duplicates _enlist cost_edges _cost_and_offer _renumber",
        "multiresolution": "find_ceilings",
        "csvd": "cost_edges",
        "watershed-lambda": "_histogram",
        "edge-guided": "_follow_points _pool_totals _absorb_edge_weights",
        "line-based": "_flood _extend",
        "swa": "_unite_same_aggregate _galerkin _count_votes _count_outliers _pool_counts",
        "mean-shift": "_join_rows _join_alike _offer_nearest _join_picks _pool_sums",
        "slic": "_sum_runs",
    }

    @pytest.mark.long
    @pytest.mark.parametrize("method", RACY)
    def test_labels_hold_with_a_switch_at_every_access(self, method):
        raced = set()
        for seed in range(3):
            random, (y, x) = np.random.default_rng(seed), np.indices((12, 36))
            blocks = random.integers(0, 3, (4, 9))[y // 3, x // 4] * 60 + random.integers(0, 9, y.shape)
            image = (blocks, (x + y).clip(4, 36) * 5 + 50 * (random.random(y.shape) < 0.02), blocks // 40)[seed]
            with on(Interleaved(seed)) as backend:
                found = run(image.astype(np.uint16), method).labels
            assert (found == run(image.astype(np.uint16), method).labels).all()
            raced |= backend.raced
        assert raced >= set(self.RACY[method].split())

    @pytest.mark.extras  # it also runs without them, but then cannot list the CUDA backend's own kernels
    def test_so_does_all_else_that_has_an_atomic(self):
        image = np.random.default_rng(0).integers(0, 99, (1, 40, 5), np.uint16)

        def results(backend):
            backend.host, zones = backend, np.indices((40, 5))[1] // 4
            with on(backend):
                cut = gpuseg.hierarchy(image, "multiresolution", boundaries=zones, device="cpu").cut(n_segments=3)
                yield cut.labels
                yield run(image, "csvd", normalize="none").labels
                yield gpuseg.attributes(1 + zones, image, texture=True, device="cpu").to_numpy()
            yield pieces_within(
                backend, components(CPU, image[0].astype(np.int32) // 50), slice(2, 30), slice(1, 5)
            ).image
            whole = Window(0, 0, 5, 40)
            yield slopes.measure(
                backend, 1 + zones, image, whole, whole, fit_overview(CPU, image, zones >= 0).stretch
            ).sums
            yield count_valid(backend, (image > 40).view(np.uint8))
            yield in_raster_order(backend, image[0].astype(np.int32), 99).image
            yield watershed(backend, 1 - np.eye(9, dtype=np.float32), np.ones((9, 9), np.uint8)).image
            yield groups.join_pairs(backend, *image[0, :, :2].T.astype(np.int32, order="C"), [99])[0].table

        for found, expected in zip(results(backend := Interleaved(0)), list(results(CpuBackend())), strict=True):
            np.testing.assert_array_equal(found, expected)
        atomic = {function.__name__ for function in gpu_kernels() if has_atomics(function, ())}
        assert not atomic - backend.raced - set(" ".join(self.RACY.values()).split())

    @pytest.mark.parametrize("seed", range(4))
    def test_unions(self, seed):
        values = (np.random.default_rng(seed).random((14, 40)) < 0.62).astype(np.int32)
        assert (components(Interleaved(seed), values).image == ndimage.label(values)[0]).all()
        first, second = np.random.default_rng(seed).integers(0, 99, (2, 70)).astype(np.int32)
        found = (groups.join_pairs(backend, first, second, [99])[0].table for backend in (Interleaved(seed), CPU))
        assert (next(found) == next(found)).all()

    @pytest.mark.parametrize("seed", range(4))
    def test_plateaus(self, seed):
        relief = np.random.default_rng(seed).choice(3, (14, 30), p=(0.01, 0.79, 0.2)).astype(np.float32)
        backend, valid = Interleaved(seed), np.ones(relief.shape, np.uint8)
        assert (watershed(backend, relief, valid).image == watershed(CPU, relief, valid).image).all()
        assert "_advance" in backend.raced

    def test_a_planted_race_shows(self):
        Interleaved(0).launch(_loses_counts, 50, counts := np.zeros(1, np.int32))
        assert 0 < counts[0] < 50
