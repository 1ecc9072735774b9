"""The end of a run: its objects, and all that is reported of it."""

import dataclasses
import warnings
from typing import NamedTuple

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning
from gpuseg.io.paths import files_behind
from gpuseg.methods.base import Outcome
from gpuseg.objects.collection import Objects
from gpuseg.options import Json, Stop
from gpuseg.running.preparation import Preparation
from gpuseg.running.request import Request

_CALLER = 6  # frames from a warning up to the user's call of `segment`


class Finished(NamedTuple):
    """All that a result is made of."""

    objects: Objects
    method: str
    options: dict[str, Json]
    chosen: dict[str, Json]
    device: str
    columns: dict[str, HostArray]  # the method's own attributes, with one value an object
    inputs: tuple[str, ...]  # files that a save must not replace
    has_examples: bool  # whether examples chose the scale


def _warn_of_count(request: Request, wanted: int | None, count: int) -> None:
    """Warn if there are no objects, or not as many as were asked for."""
    if count == 0:
        warnings.warn("every pixel is nodata or masked, so there are no objects", GpusegWarning, stacklevel=_CALLER)
    elif wanted is not None and wanted != count:
        cause = request.method.inexact_count or (
            "nodata, the boundaries or the method's edges part the scene into that many"
            if count > wanted
            else "nodata, min_size or the method's first regions allow no more"
        )
        warnings.warn(f"there are {count} objects, not {wanted}: {cause}", GpusegWarning, stacklevel=_CALLER)


def finished(
    request: Request, stop: Stop, preparation: Preparation, objects: Objects, outcome: Outcome, device: str
) -> Finished:
    """Gather a result, and warn if it does not have the objects that were asked for."""
    _warn_of_count(request, stop.n_segments, objects.count)
    parts = stop, request.options
    settings = {field.name: getattr(part, field.name) for part in parts for field in dataclasses.fields(part)}
    inputs = (*request.source.files, *files_behind(settings.get("samples")), *request.guides.files)
    plain = {key: value for key, value in settings.items() if type(value) in (int, float, bool, str, tuple)}
    return Finished(
        objects=objects,
        method=request.name,
        options=plain | preparation.implied | {"normalize": request.normalize},
        chosen=outcome.chosen | preparation.chosen,
        device=device,
        columns=outcome.columns,
        inputs=inputs,
        has_examples=request.guides.examples is not None,
    )
