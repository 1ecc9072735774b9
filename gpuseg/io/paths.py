"""Names of files: keeping a name from being read as a URI, and finding every file that lies behind an input."""

import contextlib
import html
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

_URI_SYNTAX = re.compile("[!;?\t\r\n\ud800-\udfff]")  # and bytes that are not UTF-8, which GDAL cannot be given
_REMOTE = re.compile(r"(?i)\b(https?|ftp|s3|gs|az|adls?|oss)://|/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)")
_VIRTUAL = re.compile(rb"<(OGR)?VRTDataS(et|ource)", re.IGNORECASE)
_SOURCE_TAGS = re.compile(r"<(?:SourceFilename|SourceDataset|SrcDataSource|IndexDataset)\b[^>]*>([^<]+)", re.IGNORECASE)


def is_name(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike)


def is_remote(name: str) -> bool:
    return _REMOTE.search(name) is not None and not os.path.exists(name)


def located(name: Any) -> str:
    """A file that exists as an absolute path, which has no scheme and outlasts a change of directory."""
    name = os.fspath(name)
    return str(Path(name).absolute()) if os.path.exists(name) else name


def plain_name(name: str) -> str:
    return _URI_SYNTAX.sub("_", name)


@contextlib.contextmanager
def plainly(name: str) -> Iterator[str]:
    """A name for a local file, present or to come, in which pyogrio finds no URI syntax. It may be a link.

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
    """The local files in a name such as `NETCDF:"a.nc":band`, `vrt://a.tif?bands=1` or `/vsisubfile/0,a.tif`."""
    if os.path.exists(name) or is_remote(name):
        return [name]
    pieces = re.split(r'://|/vsi\w+[/?]|[:",?=&!{}|]', unquote(name))
    return [piece for piece in {*pieces, name.partition("|layername=")[0]} if os.path.isfile(piece)]


def _referred_to(file: Path) -> list[str]:
    """The parts of a folder that is a data set, or the sources of a virtual raster or vector file."""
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


def _direct(thing: Any) -> list[Any]:
    if is_name(thing):
        return [thing]
    if type(thing) in (list, tuple):  # but not into nested lists, which are pixels
        return [name for part in thing if not isinstance(part, int | float | list) for name in _direct(part)]
    if hasattr(thing, "dims"):  # xarray
        variables = thing.data_vars.values() if hasattr(thing, "data_vars") else ()
        return [part.encoding.get("source") for part in (thing, *variables)]
    if hasattr(thing, "read_masks"):  # rasterio
        return [thing.name, *thing.files, *_direct(getattr(thing, "src_dataset", None))]
    return [getattr(thing, "filename", None), *getattr(thing, "files", ()), *getattr(thing, "_inputs", ())]


def files_behind(*things: Any) -> tuple[str, ...]:
    """The local files from which these inputs come, through any depth of virtual files."""
    waiting = [os.fspath(name) for thing in things for name in _direct(thing) if is_name(name)]
    found: dict[str, None] = {}
    while waiting:
        for name in _named_in(waiting.pop()):
            if os.path.exists(name) and (real := os.path.realpath(name)) not in found:
                found[real] = None
                waiting += _referred_to(Path(name))
    return tuple(found)
