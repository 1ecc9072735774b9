"""The CUDA backend against the CPU: on the emulated device, and on a real one where there is one."""

import contextlib
import sys

import numpy as np
import pytest

import gpuseg
from gpuseg import methods, progress
from gpuseg.backend import devices
from gpuseg.backend.kernels import atomic_add, kernel
from gpuseg.imaging.labels import components
from tests import emulator
from tests.emulator import emulated_gpu
from tests.helpers import CPU, DATA, gpu_kernels, hard_images, read, run, synthetic
from tests.merging.test_rounds import RoundCounter

pytestmark = [
    pytest.mark.extras,
    pytest.mark.skipif(not emulator.INSTALLED, reason="needs the cuda12 or cuda13 extra"),
    pytest.mark.usefixtures("own_cache"),
    pytest.mark.xdist_group("cuda"),  # one process, so that each kernel is compiled once
]


def has_real_gpu():
    with contextlib.suppress(gpuseg.DeviceError):
        return devices.count_gpus() > 0
    return False


@pytest.fixture(params=["emulated", "real"])
def gpu(request):
    """Gives a context manager in which device="cuda" works."""
    if request.param == "real" and not has_real_gpu():
        pytest.skip("there is no GPU")
    if request.param == "emulated" and has_real_gpu():
        pytest.skip("the real GPU is used instead")
    return emulated_gpu if request.param == "emulated" else lambda **_: contextlib.nullcontext()


@pytest.fixture
def emulated():
    if has_real_gpu():
        pytest.skip("the real GPU is used instead")
    return emulated_gpu


def scenes():
    values = synthetic(128).values
    yield values, np.random.default_rng(0).random((128, 128)) > 0.03
    yield (hard_images(64)["specks"] * 9).astype(np.uint16), np.ones((64, 64), bool)
    if (DATA / "awkward/nodata_collar.tif").exists():
        values = read(DATA / "awkward/nodata_collar.tif")[:, 60:200, 90:260]
        yield values, values.any(axis=0)


def workloads(device):
    """Results of everything that launches kernels, other than the methods' defaults."""
    values = synthetic(128).values
    result = gpuseg.segment(
        values, "multiresolution", n_segments=50, min_size=8, band_weights=(1, 2, 0, 1), device=device
    )
    table = result.to_geodataframe(texture=True)
    yield result.labels
    yield table.drop(columns="geometry").to_numpy()
    yield table.geometry.to_wkb().to_numpy()
    yield gpuseg.segment(values.astype(np.float32), normalize="none", device=device).labels
    yield repr(gpuseg.evaluate(result, reference=synthetic(128).objects, device=device))
    mapped = gpuseg.classify(result, samples=synthetic(128).objects % 3, trees=5, device=device)
    yield mapped.to_geodataframe()[["class_id", "confidence"]].to_numpy()
    for tile_size in None, 64:
        some = synthetic(128).objects * (synthetic(128).objects % 3 == 0)
        finds = gpuseg.extract(values, examples=some, threshold=0.05, tile_size=tile_size, device=device)
        yield finds.labels
        yield finds.to_geodataframe()["confidence"].to_numpy()
    yield gpuseg.segment(values, "slic", tile_size=64, device=device).labels
    yield run(values, "self-adaptive", tile_size=64, device=device).labels
    for method in "csvd", "edge-guided", "line-based", "swa":
        in_tiles = gpuseg.segment(values, method, tile_size=64, device=device)
        yield in_tiles.labels
        yield in_tiles.to_geodataframe().area.to_numpy()
    yield gpuseg.segment(values, "edge-guided", pca=2, denoise=True, min_size=9, device=device).labels
    yield gpuseg.hierarchy(values, "edge-guided", device=device).cut(n_segments=3).labels
    resident = sys.modules["cupy"].asarray(values) if device == "cuda" else values
    yield gpuseg.segment(resident, device=device).to_geodataframe()["mean_b1"].to_numpy()
    zones, drawn = np.add(*np.indices((128, 128))) // 50, synthetic(128).objects
    yield gpuseg.segment(values, examples=drawn * (drawn % 3 == 0), device=device).labels
    yield gpuseg.segment(values[:, :48], boundaries=zones[:48], tile_size=64, device=device).labels
    yield gpuseg.segment(values[:, :48], "csvd", scale="auto", normalize="none", device=device).labels
    yield gpuseg.segment(values, "multiresolution", boundaries=zones, device=device).labels
    yield gpuseg.segment(np.stack([*values[:3], drawn / 7]), band_weights=(1, 1, 1, 2), device=device).labels
    yield gpuseg.segment(np.tile(values[:, :40, :40], (7, 1, 1)), channel_axis=0, device=device).labels
    yield gpuseg.canny(values, sigma=0.4, device=device)
    yield gpuseg.segment(values, "swa", salient=True, device=device).labels
    for cost in "fast", "full":
        yield gpuseg.segment(values, "watershed-lambda", cost=cost, n_segments=9, device=device).labels
    yield gpuseg.segment(np.indices((9, 30))[1].clip(5, 25), "watershed-lambda", device=device).labels  # a plateau


@pytest.mark.parametrize("method", methods.MODULES)
def test_labels_equal_the_cpus_in_any_thread_order(gpu, method):
    for k, (values, valid) in enumerate(scenes()):
        expected = run(values, method, mask=valid).labels
        for order in [k] if k else range(3):
            with gpu(order=order, cucim=order != 1):
                result = run(values, method, mask=valid, device="cuda")
                assert result.device == "cuda:0" and (result.labels == expected).all()


def test_everything_else_equals_the_cpus(gpu):
    expected = list(workloads("cpu"))
    with gpu():
        for found, wanted in zip(workloads("cuda"), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize("cucim", [True, False])
@pytest.mark.parametrize("diagonal", [True, False])
def test_components_are_the_same_with_and_without_cucim(gpu, cucim, diagonal):
    values = np.random.default_rng(0).choice(3, (70, 90), p=(0.2, 0.6, 0.2)).astype(np.int32)
    with gpu(cucim=cucim), (backend := devices.open_gpu(0)).active():
        found = backend.to_host(components(backend, backend.to_device(values), diagonal).image)
    assert (found == components(CPU, values, diagonal).image).all()


def test_no_kernel_escapes_the_checks(emulated):
    """Compiling for the emulated device assembles a kernel and checks it, so each must be launched there."""
    defined = gpu_kernels()

    def missed():
        return defined - {launched.function for _, launched, *_ in emulator.loaded}

    if missed():  # as when the tests above have not run in this process
        with emulated(cucim=False):
            for method in methods.MODULES:
                run(synthetic(128).values, method, device="cuda")
            list(workloads("cuda"))
        with emulated():
            backend = devices.open_gpu(0)
            components(backend, backend.full((2, 2), 1, np.int32))
    assert len(defined) > 30 and not {f"{function.__module__}.{function.__name__}" for function in missed()}


def test_a_cupy_array_never_visits_the_host(emulated):
    values = synthetic().values.copy()
    values[:, :9] = 0
    expected = gpuseg.segment(values, nodata=0, device="cpu").labels
    with emulated() as counters:
        gpuseg.segment(values[:, :8, :8], device="cuda")  # the first-use check moves its own small scene
        image = sys.modules["cupy"].asarray(values)
        counters.bytes_up = counters.bytes_down = 0
        labels = gpuseg.segment(image, nodata=0).device_labels
        assert counters.bytes_up + counters.bytes_down < values[0].size / 10
        assert (labels.get() == expected).all()
        assert (gpuseg.segment(image, nodata=0, device="cpu").labels == expected).all()


def test_a_merge_round_waits_for_the_device_twice(emulated):
    class Waits(RoundCounter):
        def stage(self, name, fraction):
            seen.extend([counters.synchronisations] * (name == "merging"))

    seen = []
    with emulated() as counters:
        gpuseg.segment(np.ones((2, 2)), "multiresolution", device="cuda")
        with progress.listening(Waits()):
            gpuseg.segment(synthetic(128).values, "multiresolution", device="cuda")
    assert len(seen) > 10 and np.diff(seen[1:]).max() == 2


@kernel()
def leaks_float64(i, out):
    out[i] = out[i] * 3 + out[i] / 7


@kernel()
def depends_on_order(i, counter, out):
    out[atomic_add(counter, 0, 1)] = i


@kernel()
def multiply_add(i, a, out):
    out[i] = a[i] * a[i] + out[i]


class TestPlantedFaults:
    @pytest.fixture
    def backend(self, emulated):
        with emulated():
            yield devices.open_gpu(0)

    def test_a_float64_leak(self, backend):
        with pytest.raises(AssertionError, match="float64 without declaring"):
            backend.launch(leaks_float64, 4, backend.zeros(4, np.float32))

    def test_a_host_array_in_a_launch(self, backend):
        with pytest.raises(TypeError, match="host array"):
            backend.launch(multiply_add, 4, np.zeros(4, np.float32), backend.zeros(4, np.float32))

    def test_an_array_with_gaps_and_a_kernel_for_the_host(self, backend):
        with pytest.raises(TypeError, match="gaps"):
            backend.launch(multiply_add, 2, backend.zeros(4, np.float32)[::2], backend.zeros(4, np.float32))
        with pytest.raises(TypeError, match="host alone"):
            backend.launch(kernel(on_host=True)(multiply_add.function), 2, *[backend.zeros(4, np.float32)] * 2)

    def test_host_code_that_cupy_would_refuse(self, backend):
        cupy, array = sys.modules["cupy"], backend.arange(4)
        for misuse in lambda: cupy.nanpercentile, lambda: array + np.arange(4), lambda: np.asarray(array):
            with pytest.raises((AttributeError, TypeError)):
                misuse()

    def test_an_order_dependent_write(self, emulated):
        results = []
        for order in range(2):
            with emulated(order=order):
                backend = devices.open_gpu(0)
                backend.launch(depends_on_order, 99, backend.zeros(1, np.int32), out := backend.zeros(99, np.int32))
                results.append(out.get())
        assert sorted(results[0]) == list(range(99)) and (results[0] != results[1]).any()

    def test_a_fused_multiply_add_and_a_spill(self, backend):
        from numba import cuda

        from tests.emulator import assembly

        def fused(a):
            a[0] = a[1] * a[2] + a[3]

        scope = {}
        lines = [f"v{k} = a[a[{k}]]" for k in range(60)] + [f"a[v{k}] = v{59 - k}" for k in range(60)]
        exec("def hungry(a): " + "; ".join(lines), scope)
        with pytest.raises(AssertionError, match="fma"):
            assembly.check("fused", cuda.compile_ptx(fused, "void(float32[::1])", cc=(7, 5))[0], False)
        with pytest.raises(AssertionError, match="spills"):
            ptx = cuda.compile_ptx(scope["hungry"], "void(int64[::1])", cc=(7, 5))[0]
            assembly.check("hungry", ptx, False, ["--maxrregcount=24"])
        backend.launch(multiply_add, 4, backend.zeros(4, np.float32), backend.zeros(4, np.float32))


@kernel()
def visit(y, x, out):
    out[y, x] += 1


def test_launches_respect_grid_limits_and_may_be_empty(emulated, monkeypatch):
    from gpuseg.backend import cuda

    assert cuda.geometry((10**7, 2**40)) == ((65535, 65535), (32, 8))
    monkeypatch.setattr(cuda, "MAX_BLOCKS", 2)
    with emulated() as counters:
        backend = devices.open_gpu(0)
        backend.launch(visit, (50, 131), out := backend.zeros((50, 131), np.int32))
        backend.launch(visit, (0, 131), out)
        assert (out.get() == 1).all() and counters.launches == 1
