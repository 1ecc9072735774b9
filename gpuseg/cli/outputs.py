"""What a command does for its outputs before it writes them."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from gpuseg.cli import console
from gpuseg.errors import GpusegError, OutputError
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.files import FileLayer
from gpuseg.io.writing import geopackage, staging, writer_process
from gpuseg.io.writing.write_gdal import DRIVERS, GdalWriter, write_with_gdal


def _require_meant_as_output(path: Path, source: Source, has_other_outputs: bool) -> None:
    """Raise OutputError if OUT looks like an input.

    The last argument is OUT. So a user who forgets it, or names it with -o, would have their last input replaced.
    """
    if not path.is_file() or path.suffix.lower() not in (".tif", ".tiff", ".png"):
        return
    if not has_other_outputs and not source.has_several:
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            layer = FileLayer(path)
        if not has_other_outputs and not source.is_mosaic:
            source.layers[0].grid.require_overlap(layer.grid, layer.name)
    except GpusegError:  # it is no raster, or shows another place
        return
    is_like_inputs = any(layer.dtype == other.dtype for other in source.layers)
    if "GPUSEG_FORMAT" not in layer.tags and (has_other_outputs or is_like_inputs):
        raise OutputError(
            f"{path} is the last argument, and so OUT, but it looks like an input: gpuseg did not write it; "
            "put the output's name last, or delete that file first"
        )


def output_paths(output: str, more: Sequence[str], preview: str | None = None) -> list[Path]:
    """Return all the outputs of a command, with OUT first."""
    names = [output, *more]
    if preview:
        if not preview.lower().endswith(".png"):
            raise OutputError(f"the preview {preview} is not named as a PNG; end its name in .png")
        names.append(preview)
    return [Path(name) for name in names]


def check_before_work(
    paths: Sequence[Path],
    suffixes: Collection[str],
    overwrite: bool,
    source: Source,
    *inputs: object,
    layers: str = geopackage.ONE_LAYER,
) -> None:
    """Refuse outputs that cannot be written, for a command whose last argument is `paths[0]`.

    Whether they exist is checked last, so that the advice to pass --overwrite comes only if that is safe.
    """
    staging.check_outputs(paths, suffixes, True, (source, *inputs), layers)
    _require_meant_as_output(paths[0], source, len(paths) > 1)
    if not overwrite:
        for path in paths:
            staging.require_free(path)


def gdal_writer_for(paths: Sequence[Path]) -> AbstractContextManager[GdalWriter]:
    """Start the writer's own process, if these outputs need GDAL. A program that calls `cli` writes them itself."""
    needs_gdal = any(path.suffix.lower() in DRIVERS for path in paths)
    return writer_process.started() if needs_gdal and console.current().owns_process else nullcontext(write_with_gdal)
