"""Outputs appear whole or not at all: they are written beside their places, then renamed together."""

import contextlib
import os
import shutil
import socket
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

from gpuseg.errors import GpusegError, OutputError, first_line

_SHAPEFILE_PARTS = ".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx"


def _companions(path: Path) -> list[Path]:
    """Files that describe this one, and would misdescribe its replacement."""
    found = [path.with_name(path.name + end) for end in (".aux.xml", ".ovr", ".msk", "-wal", "-shm", "-journal")]
    return found + [path.with_suffix(end) for end in _SHAPEFILE_PARTS if path.suffix.lower() == ".shp"]


def _scratch_prefix() -> str:
    return f".gpuseg-{socket.gethostname()}-"


def _scratch_beside(path: Path) -> Path:
    try:
        return Path(tempfile.mkdtemp(prefix=f"{_scratch_prefix()}{os.getpid()}-", dir=path.parent))
    except OSError as error:
        raise OutputError(
            f"cannot write in {path.parent} ({error.strerror}); choose a folder that allows it"
        ) from error


def _sweep(folder: Path) -> None:
    """Remove the scratch folders of runs on this machine that were killed."""
    for scratch in folder.glob(f"{_scratch_prefix()}*"):
        import psutil

        owner = scratch.name.removeprefix(_scratch_prefix()).partition("-")[0]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(scratch, ignore_errors=True)


def check_outputs(
    paths: Sequence[Path], suffixes: Collection[str], overwrite: bool, inputs: Iterable[str] = ()
) -> None:
    """Refuse, before any work, an output that could not or must not be written."""
    sources = [name for name in inputs if os.path.exists(name)]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise OutputError("one file is named as an output twice; give each output its own name")
    for path in paths:
        if path.suffix.lower() not in suffixes:
            raise OutputError(f"no format is known for {path}; end its name in one of {', '.join(suffixes)}")
        if not os.path.isdir(path.parent):
            raise OutputError(f"the folder {path.parent} does not exist; create it, or choose another")
        if os.path.isdir(path):
            raise OutputError(f"{path} is a folder; give the name of a file")
        if len(os.fsencode(path.name)) > 240:
            raise OutputError(f"the name {path.name[:30]}... is too long for a file; shorten it")
        existing = [file for file in (path, *_companions(path)) if os.path.exists(file)]
        if any(os.path.samefile(file, source) for file in existing for source in sources):
            raise OutputError(f"{path} is an input of this run, and is never replaced; choose another name")
        taken = [file for file in existing if file == path or file.suffix in _SHAPEFILE_PARTS]
        if taken and not overwrite:
            raise OutputError(
                f"{taken[0]} exists; pass --overwrite (overwrite=True) to replace it, or choose another name"
            )
        _scratch_beside(path).rmdir()


@contextlib.contextmanager
def staged(paths: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """Yield a draft path for each output. If the block succeeds, the drafts take their places."""
    scratches: list[Path] = []
    try:
        for path in paths:
            _sweep(path.parent)
            scratches.append(_scratch_beside(path))
        yield [scratch / path.name for scratch, path in zip(scratches, paths)]
        for file in (file for scratch in scratches for file in scratch.iterdir()):
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        for path in paths:
            if path.exists() and not overwrite:
                raise OutputError(f"{path} appeared during the run; pass --overwrite, or choose another name")
        for scratch, path in zip(scratches, paths):
            _put_in_place(scratch, path)
    except (GpusegError, MemoryError):
        raise
    except Exception as error:
        if not isinstance(error, OSError) and type(error).__module__.partition(".")[0] not in ("rasterio", "pyogrio"):
            raise
        names = ", ".join(map(str, paths))
        raise OutputError(f"cannot write {names} ({first_line(error)}); check the free space on that disk") from error
    finally:
        for scratch in scratches:
            shutil.rmtree(scratch, ignore_errors=True)


def _put_in_place(scratch: Path, path: Path) -> None:
    """The main file goes last. A Shapefile is several files, so its old .shp goes first: a mix must not open."""
    files = sorted(scratch.iterdir(), key=lambda file: file.suffix.lower() == path.suffix.lower())
    for stale in ([path] if path.suffix.lower() == ".shp" else []) + _companions(path):
        stale.unlink(missing_ok=True)
    for file in files[:-1]:
        file.replace(path.with_name(file.name))
    files[-1].replace(path)
