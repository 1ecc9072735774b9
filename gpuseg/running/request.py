"""A checked request to segment one image: what to do, and where."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar, cast

from gpuseg import methods
from gpuseg.backend import memory, recovery
from gpuseg.backend.base import Backend
from gpuseg.errors import OptionError, TooLargeError
from gpuseg.io.inputs.boundaries import Boundaries
from gpuseg.io.inputs.examples import Examples
from gpuseg.io.inputs.source import Source
from gpuseg.io.limits import MAX_PIXELS, gigabytes
from gpuseg.methods.base import Method
from gpuseg.methods.merging import MergingMethod
from gpuseg.options import Options, Spec, Stop
from gpuseg.running.tiling import Tiling

NORMALIZE = Spec(kind=str, choices=("robust", "none"))
_ALWAYS_FITS = 64 << 20  # bytes, which are not worth asking the system about
T = TypeVar("T")


@dataclass(frozen=True)
class Guides:
    """The user's examples and boundaries, once they are opened."""

    examples: Examples | None = None
    boundaries: Boundaries | None = None
    files: tuple[str, ...] = ()  # that hold them


@dataclass(frozen=True)
class Execution:
    """Where the user wants the work done."""

    device: str = "auto"
    threads: int | None = None
    tiling: Tiling | None = None  # None for one piece
    is_described: bool = False  # as in `speeds.Load`


@dataclass(frozen=True)
class Request:
    """The arguments of `segment`, checked against the image's header."""

    source: Source
    name: str  # of the method
    options: Options
    stop: Stop
    normalize: str
    backend: Backend  # of this process; tiles find their own
    guides: Guides = Guides()
    execution: Execution = Execution()
    open_options: frozenset[str] = frozenset()  # of the method, which the user has not set

    def __post_init__(self) -> None:
        NORMALIZE.check("normalize", self.normalize)
        self.method.check(self.options, self.stop, len(self.source.bands))
        self.check_count(self.stop)
        self.method.check_size(self.options, self.source.grid.shape, self.stop)

    @property
    def method(self) -> Method[Options]:
        """The method of that name."""
        return methods.get(self.name)

    @property
    def merging_method(self) -> MergingMethod[Options]:
        """The method, for work that only a merging method asks for or accepts."""
        return cast(MergingMethod[Options], self.method)

    @property
    def pixels(self) -> int:
        """The number of pixels in the scene."""
        return self.source.grid.rows * self.source.grid.cols

    @property
    def bytes_per_pixel(self) -> int:
        """The peak memory for each pixel."""
        return self.method.peak_bytes_per_pixel(len(self.source.bands), self.source.dtype.itemsize)

    def check_count(self, stop: Stop) -> None:
        """Raise OptionError if so many objects of that size cannot fit in the scene."""
        if (stop.n_segments or 0) * (stop.min_size or 1) > self.pixels and stop.n_segments != 1:
            size = f" of at least {stop.min_size} pixels" if stop.min_size else ""
            raise OptionError(f"{stop.n_segments} objects{size} do not fit in {self.pixels} pixels; ask for fewer")

    def shortage(self) -> str | None:
        """Return why the scene cannot be done in one piece, judged from its header, or None if it can."""
        need = int(self.pixels * self.bytes_per_pixel * self.backend.memory_margin)
        if need < _ALWAYS_FITS:
            return None
        raw = self.pixels * len(self.source.bands) * (self.source.dtype.itemsize + 1)
        for wanted, free, where in (
            (need, self.backend.free_bytes(), self.backend.name),
            (raw, memory.free_host_bytes(), "cpu"),
        ):
            if wanted > free:
                return f"'{self.name}' needs about {gigabytes(wanted)} on {where}, where {gigabytes(free)} is free"
        if self.pixels > MAX_PIXELS:
            return f"'{self.name}' would need {gigabytes(need)}, and takes {MAX_PIXELS:,} pixels in one piece at most"
        return None

    def on(self, backend: Backend) -> "Request":
        """Return the same request for another device."""
        return self if backend is self.backend else replace(self, backend=backend)

    @contextmanager
    def explaining_memory(self) -> Iterator[None]:
        """Turn a MemoryError within the block into a TooLargeError that says what is needed."""
        try:
            yield
        except TooLargeError:
            raise
        except MemoryError as error:
            need = gigabytes(self.pixels * self.bytes_per_pixel)
            free = gigabytes(self.backend.free_bytes())
            other = "" if self.backend.name == "cpu" else ", or --device cpu"
            raise TooLargeError(
                f"{self.backend.name} ran out of memory: the scene needs about {need} and {free} is free; "
                f"use a smaller --tile-size or --window, or fewer --bands{other}"
            ) from error

    def attempt(self, work: Callable[["Request"], T]) -> T:
        """Call `work` with this request and its device current, and again on the CPU if that has to take over."""

        def on(backend: Backend) -> T:
            request = self.on(backend)
            with request.explaining_memory():
                return work(request)

        return recovery.run_with_recovery(self.backend, on)

    def require_fit(self) -> None:
        """Refuse a scene that cannot be done in one piece."""
        if shortage := self.shortage():
            raise TooLargeError(
                f"the scene is too large: {shortage}; use --tile-size, --window or --bounds, or fewer --bands"
            )
