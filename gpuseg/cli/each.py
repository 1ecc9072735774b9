"""`--each`: many images, each to its own outputs."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gpuseg import interrupts, progress
from gpuseg.api.results import FORMATS, Segmentation, save_layers
from gpuseg.cli import console
from gpuseg.cli.outputs import gdal_writer_for, output_paths
from gpuseg.errors import GpusegError, GpusegWarning, InputError, OptionError, OutputError
from gpuseg.io.rasters.mosaic_files import is_folder, rasters_in
from gpuseg.io.writing import geopackage, staging
from gpuseg.objects.collection import Detail
from gpuseg.options import Keywords

_NAME = "{name}"  # stands for an image's name, less its extension


def _pattern(output: str, suffix: str) -> str:
    """Return an output's name with {name} in it. A folder gets files with this suffix."""
    if _NAME in output:
        return output
    if Path(output).suffix.lower() in FORMATS:
        example = os.path.join("out", _NAME + Path(output).suffix)
        raise OutputError(f"with --each, {output} would be written for every image; give a folder, or as in {example}")
    return os.path.join(output, _NAME + suffix)


def output_patterns(output: str, more: Sequence[str], preview: str | None) -> list[Path]:
    """Return the outputs' names with {name} in each. A folder gets GeoPackages, or the previews."""
    others = [_pattern(name, ".gpkg") for name in more]
    return output_paths(_pattern(output, ".gpkg"), others, preview and _pattern(preview, ".png"))


def _images(inputs: Sequence[str]) -> list[str]:
    """Return the files, and the rasters of the folders. Those that gpuseg wrote there are left out."""
    images: list[str] = []
    for name in inputs:
        images += [layer.path for layer in rasters_in(name, as_stored=True)] if is_folder(name) else [name]
    if not images:
        raise InputError(f"{inputs[0]} holds no raster; give the folder of the images, or the files")
    return images


def _checked_outputs(images: Sequence[str], patterns: Sequence[Path], overwrite: bool) -> list[list[Path]]:
    """Return each image's outputs, once their folders exist and none is taken, repeated or an input."""
    outputs = [[Path(str(pattern).replace(_NAME, Path(image).stem)) for pattern in patterns] for image in images]
    owners = {os.path.realpath(image): image for image in images}
    for image, paths in zip(images, outputs):
        for path in paths:
            real = os.path.realpath(path)
            if real in owners:
                raise OutputError(
                    f"{path} would be written for {image}, but belongs to {owners[real]}; "
                    "give the images different names, and the outputs a folder of their own"
                )
            owners[real] = image
    for paths in outputs:
        for path in paths:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise OutputError(f"cannot make the folder {path.parent} ({error.strerror}); choose another") from error
        staging.check_outputs(paths, FORMATS, overwrite)
    return outputs


def save_each(
    inputs: Sequence[str],
    patterns: Sequence[Path],
    overwrite: bool,
    detail: Detail,
    options: Keywords,
    results_of: Callable[[list[str]], Iterator[Segmentation]],
) -> None:
    """Make and save one image's objects after another's. Its outputs appear together, and stay if a later one fails."""
    if options.get("mosaic"):
        raise OptionError("--mosaic joins the files, and --each keeps them apart; give one of them")
    images = _images(inputs)
    outputs = _checked_outputs(images, patterns, overwrite)
    warnings.filterwarnings("ignore", "every pixel is nodata")  # the warning below names the image
    interrupts.saves_one_by_one.set()
    summaries: list[dict[str, object]] = []
    total = 0
    with console.working(), gdal_writer_for(patterns) as gdal_writer:
        results = results_of(images)
        for image, paths in zip(images, outputs):
            progress.stage("images", len(summaries) / len(images))
            try:
                with progress.listening(progress.CompilingOnly()):
                    result = next(results)
                    save_layers({geopackage.ONE_LAYER: result}, paths, overwrite, detail, gdal_writer=gdal_writer)
            except GpusegError as error:
                raise type(error)(f"{image}, after {len(summaries):,} images were written: {error}") from error
            if result.n_segments == 0 and result.method != "extract":
                warnings.warn(f"every pixel of {image} is nodata or masked, so it has no objects", GpusegWarning, 2)
            total += result.n_segments
            summaries.append({"input": image, "objects": result.n_segments, "chosen": result.chosen})
    console.tell(f"{total:,} objects in {len(images):,} images by {result.method}")
    console.tell(f"{console.wrote(patterns)} in {console.current().seconds:.1f} s")
    about = {"method": result.method, "device": result.device, "options": result.options}
    written = [path for paths in outputs for path in paths]
    console.conclude(written, **about, objects=total, layers=[geopackage.ONE_LAYER], images=summaries)
