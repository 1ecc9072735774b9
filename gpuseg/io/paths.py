"""Names of files: keeping a name from being read as a URI, and finding every file that lies behind an input."""

from __future__ import annotations

import contextlib
import html
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard
from urllib.parse import unquote

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

    from gpuseg.input_types import PathLike


PARTS_SUFFIX = ".parts"  # of a folder of GeoParquet files
PART_NAME = r"part-(level_\d+-)?\d{13}\.parquet"  # the pattern of their names
_URI_SYNTAX = re.compile("[!;?\t\r\n\ud800-\udfff]")  # and bytes that are not UTF-8, which GDAL cannot be given
_REMOTE = re.compile(r"(?i)\b(https?|ftp|s3|gs|az|adls?|oss)://|/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)")
_VIRTUAL = re.compile(rb"<(OGR)?VRTDataS(et|ource)", re.IGNORECASE)
_SOURCE_TAGS = re.compile(r"<(?:SourceFilename|SourceDataset|SrcDataSource|IndexDataset)\b[^>]*>([^<]+)", re.IGNORECASE)


def is_name(thing: object) -> TypeGuard[PathLike]:
    """Return whether an input is a path or a URL."""
    return isinstance(thing, str | os.PathLike)


def is_remote(name: str) -> bool:
    """Return whether a name refers to a server."""
    return _REMOTE.search(name) is not None and not os.path.exists(name)


def absolute_name(name: PathLike) -> str:
    """Return the absolute path of a file that exists, which has no scheme and outlasts a change of directory."""
    name = os.fspath(name)
    return str(Path(name).absolute()) if os.path.exists(name) else name


def plain_name(name: str) -> str:
    """Replace the characters that pyogrio would take for URI syntax."""
    return _URI_SYNTAX.sub("_", name)


@contextlib.contextmanager
def pyogrio_name(name: str) -> Iterator[str]:
    """Yield a name for a local file, present or to come, in which pyogrio finds no URI syntax. It may be a link.

    pyogrio would read `new!fields.shp` as `fields.shp` in the archive `new`. It leaves Windows paths alone.
    """
    path = Path(name)
    if os.name == "nt" or not _URI_SYNTAX.search(name) or not (path.is_absolute() and path.parent.is_dir()):
        yield name
        return
    with tempfile.TemporaryDirectory(prefix="gpuseg-") as links:
        if not _URI_SYNTAX.search(path.name):
            Path(links, "folder").symlink_to(path.parent)
            yield os.path.join(links, "folder", path.name)
            return
        for part in path.parent.iterdir():
            if part.name == path.name or part.name.startswith(path.stem + "."):
                Path(links, plain_name(part.name)).symlink_to(part)
        yield os.path.join(links, plain_name(path.name))


def _named_in(name: str) -> list[str]:
    """Return the local files in a name such as `NETCDF:"a.nc":band` or `vrt://a.tif?bands=1`."""
    if os.path.exists(name) or is_remote(name):
        return [name]
    pieces = re.split(r'://|/vsi\w+[/?]|[:",?=&!{}|]', unquote(name))
    return [piece for piece in {*pieces, name.partition("|layername=")[0]} if os.path.isfile(piece)]


def _referred_to(file: Path) -> list[str]:
    """Return the parts of a folder that is a data set, or the sources of a virtual raster or vector file."""
    try:
        if file.is_dir():
            return [str(part) for part in file.iterdir() if part.is_file()]
        if not file.is_file():
            return []
        with file.open("rb") as stream:
            head = stream.read(1024)
            text = os.fsdecode(head + stream.read()) if _VIRTUAL.search(head) else ""
    except OSError:
        return []
    names = [html.unescape(name.strip()) for name in _SOURCE_TAGS.findall(text)]
    return [*names, *(str(file.parent / name) for name in names)]


def _own_file_names(thing: object) -> list[object]:
    """Return whatever an input of any type gives as the names of its files. Some of those may not be names."""
    if is_name(thing):
        return [thing]
    if isinstance(thing, list | tuple) and type(thing) in (list, tuple):  # but not into nested lists, which are pixels
        return [name for part in thing if not isinstance(part, int | float | list) for name in _own_file_names(part)]
    if hasattr(thing, "dims"):  # xarray
        variables = getattr(thing, "data_vars", {}).values()
        return [getattr(part, "encoding", {}).get("source") for part in (thing, *variables)]
    if hasattr(thing, "read_masks"):  # rasterio
        dataset: DatasetReader = thing
        return [dataset.name, *dataset.files, *_own_file_names(getattr(dataset, "src_dataset", None))]
    # A memory map, or one of our own layers or results.
    return [getattr(thing, "filename", None), *getattr(thing, "files", ()), *getattr(thing, "_inputs", ())]


def files_behind(*things: object) -> tuple[str, ...]:
    """Return the local files from which these inputs come, through any depth of virtual files."""
    waiting = [os.fspath(name) for thing in things for name in _own_file_names(thing) if is_name(name)]
    found: dict[str, None] = {}
    while waiting:
        for name in _named_in(waiting.pop()):
            if os.path.exists(name) and (real := os.path.realpath(name)) not in found:
                found[real] = None
                waiting += _referred_to(Path(name))
    return tuple(found)
