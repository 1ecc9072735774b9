"""Run the gpuseg command, apart from QGIS's own libraries."""

from __future__ import annotations

import contextlib
import json
import os
import queue
import shutil
import signal
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence

from qgis.core import QgsApplication, QgsProcessingException, QgsProcessingFeedback

from .names import Json

# Prefixes of the variables that point at QGIS's own Python, GDAL and PROJ, which do not fit gpuseg's.
_PRIVATE = "PYTHON", "GDAL_", "OGR_", "PROJ_", "GEOTIFF_", "QT_", "QGIS_"
_USERS_OWN = ("GDAL_HTTP_",)  # proxies and the like
_SEARCH_PATHS = "PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "DYLD_FALLBACK_LIBRARY_PATH"
_PATIENCE = 5  # seconds, for each way of stopping it
_IS_WINDOWS = os.name == "nt"
_NO_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)
WHERE = "Settings > Options > Processing > Providers > gpuseg"


def _is_private(variable: str) -> bool:
    """Return whether an environment variable belongs to QGIS."""
    return variable.upper().startswith(_PRIVATE) and not variable.upper().startswith(_USERS_OWN)


def _normalised(folder: str) -> str:
    """Return a folder's name in a form with which the names inside it begin."""
    return os.path.normcase(os.path.join(folder, ""))


def environment(given: Mapping[str, str]) -> dict[str, str]:
    """Return the environment for the command, without QGIS's own variables and folders."""
    kept = {name: value for name, value in given.items() if not _is_private(name)}
    prefix = QgsApplication.prefixPath()
    bundles = [given.get("OSGEO4W_ROOT")]
    if ".app/" in prefix:
        bundles.append(prefix.partition(".app/")[0] + ".app")
    own = tuple(_normalised(folder) for folder in bundles if folder)
    for name in kept.keys() & _SEARCH_PATHS:
        folders = kept[name].split(os.pathsep)
        kept[name] = os.pathsep.join(folder for folder in folders if not _normalised(folder).startswith(own))
    return {**kept, "PYTHONIOENCODING": "utf-8"}


def find(chosen: str, installed: Sequence[str]) -> list[str]:
    """Return the command: the user's choice, or else the gpuseg that wrote this plug-in, or else one on the PATH."""
    chosen = os.path.expanduser(chosen.strip().strip('"'))
    for program, *rest in [[chosen]] if chosen else [installed, ["gpuseg"]]:
        found = shutil.which(program)
        if found:
            return [found, *rest]
    raise QgsProcessingException(
        f"The gpuseg command was not found{f' at {chosen}' if chosen else ''}. Install gpuseg outside QGIS, as its "
        f"README says, and give the path of the command in {WHERE}."
    )


def _heed_ctrl_c() -> None:
    """Restore Ctrl-C in the command. QGIS ignores it if a script started QGIS in the background."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def _kill_with_children(process: subprocess.Popen[str]) -> None:
    """End a process on Windows, with all that it started. There the command is a launcher, and Python is its child."""
    program = os.path.join(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "taskkill.exe")
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        subprocess.run(
            [program, "/F", "/T", "/PID", str(process.pid)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE,
            creationflags=_NO_WINDOW,
        )


def _stop(process: subprocess.Popen[str]) -> None:
    """End the command, as gently as works. On Ctrl-C it removes its drafts and tiles, but Windows cannot send that."""
    ways: list[Callable[[], None]] = [lambda: process.send_signal(signal.SIGINT), process.terminate, process.kill]
    if _IS_WINDOWS:
        ways = [lambda: _kill_with_children(process), process.kill]
    for stop in ways:
        if process.poll() is None:
            stop()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_PATIENCE)


def _event(line: str) -> dict[str, Json]:
    """Return the JSON event on a line of the command's output. Any other line has the event None."""
    with contextlib.suppress(ValueError):
        if line.startswith('{"event"'):
            return dict(json.loads(line))
    return {"event": None}


def _follow(
    lines: queue.Queue[str | None], feedback: QgsProcessingFeedback
) -> tuple[dict[str, Json] | None, list[str]]:
    """Pass on progress until the command ends or the user cancels.

    Return its summary, and its other lines.
    """
    summary = None
    said = []
    stage = None
    while not feedback.isCanceled():
        try:
            line = lines.get(timeout=0.1)
        except queue.Empty:
            continue
        if line is None:
            break
        event = _event(line)
        if event["event"] == "progress":
            if stage != event["stage"]:
                stage = event["stage"]
                feedback.setProgressText(stage.capitalize())
            feedback.setProgress(100 * event["overall"])
        elif event["event"] == "compiling":
            feedback.pushInfo("Compiling kernels for this machine. Later runs skip this.")
        elif event["event"] == "done":
            summary = event
        elif line.startswith("Warning: "):
            feedback.pushWarning(line.strip())
        elif event["event"] is None and line.strip():
            said.append(line.strip())
    return summary, said


def run(arguments: Sequence[str], feedback: QgsProcessingFeedback) -> dict[str, Json] | None:
    """Run the command, and return its summary, or None if the user cancelled."""
    try:
        process = subprocess.Popen(
            arguments,
            env=environment(os.environ),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            creationflags=_NO_WINDOW,
            preexec_fn=_heed_ctrl_c if not _IS_WINDOWS and signal.getsignal(signal.SIGINT) == signal.SIG_IGN else None,
        )
    except OSError as error:
        raise QgsProcessingException(f"Cannot start {arguments[0]} ({error.strerror}). Check it in {WHERE}.") from None
    lines: queue.Queue[str | None] = queue.Queue()

    def read() -> None:
        assert process.stderr is not None
        with process.stderr:
            for line in process.stderr:
                lines.put(line)
        lines.put(None)

    threading.Thread(target=read, daemon=True).start()
    try:
        summary, said = _follow(lines, feedback)
        if feedback.isCanceled():
            return None
        status = process.wait()
    finally:
        _stop(process)
    if status == 0 and summary is not None:
        return summary
    errors = [line[len("Error: ") :] for line in said if line.startswith("Error: ")]
    if errors:
        message = errors[-1]
        if "No such " in message:  # option or command
            message += ". If gpuseg was upgraded, write and install this plug-in again."
        raise QgsProcessingException(message)
    for line in said:
        feedback.pushConsoleInfo(line)
    raise QgsProcessingException(
        f"{arguments[0]} ended with status {status} and no result{f' ({said[-1]})' if said else ''}. It may have run "
        f"out of memory, or not be gpuseg: run `gpuseg doctor` in a terminal, and check the command in {WHERE}."
    )
