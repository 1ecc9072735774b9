"""Scenes that are one tile. They need no survey, since they are read whole, and nothing is stored."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.imaging.checksum import checksum
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene, make_scene
from gpuseg.io.rasters.raster import Raster
from gpuseg.methods.base import Outcome, Problem
from gpuseg.objects.collection import Objects, ObjectsInMemory
from gpuseg.running.finished import Finished, finished
from gpuseg.running.parts import Parts
from gpuseg.running.preparation import Preparation, prepare
from gpuseg.running.request import Request


class Loaded(NamedTuple):
    """A scene on its device, ready to be merged."""

    raster: Raster
    scene: Scene
    preparation: Preparation


def load(request: Request) -> Loaded:
    """Read, stretch and prepare a scene. The request's device must be current."""
    request.require_fit()
    source = request.source
    backend = request.backend
    method = request.method
    options = method.with_files_read(request.options, source.grid)
    raster = source.read()
    progress.stage("preparing")
    if not source.has_files:
        raster = replace(raster, checksum=checksum(backend, raster.values, raster.valid))
    scene = make_scene(
        backend,
        raster.values,
        raster.valid,
        request.normalize,
        raster.rgb,
        layers=source.named_layers,
        make_planes=method.needs_planes,
    )
    assert scene.overview is not None
    parts = Parts(backend, raster.grid, raster.part, scene.overview, request.normalize)
    preparation = prepare(request, options, parts, scene.n_valid)
    scene.statistics = dict(preparation.statistics)
    if request.guides.boundaries is not None:
        scene.boundaries = backend.to_device(request.guides.boundaries.read(raster.grid.whole))
    return Loaded(raster, scene, preparation)


def _segmented(requests: Sequence[Request]) -> list[tuple[Preparation, Objects, Outcome, str]]:
    backend = requests[0].backend
    method = requests[0].method
    loaded = [load(request) for request in requests]
    problems = [
        Problem(scene, preparation.options, preparation.stop(request.stop))
        for request, (_, scene, preparation) in zip(requests, loaded)
        if scene.n_valid
    ]
    outcomes = iter(method.segment_batch(problems))
    found: list[tuple[Preparation, Objects, Outcome, str]] = []
    for raster, scene, preparation in loaded:
        outcome = next(outcomes) if scene.n_valid else Outcome(Labels(backend.zeros(scene.shape, np.int32), 0))
        found.append((preparation, ObjectsInMemory(backend, outcome.labels, raster), outcome, backend.name))
    return found


def run_batch(requests: Sequence[Request]) -> list[Finished]:
    """Segment one or more scenes, which share their method and their device, and their launches where they can."""
    found = requests[0].attempt(lambda first: _segmented([request.on(first.backend) for request in requests]))
    results = []
    for request, own in zip(requests, found):
        results.append(finished(request, request.stop, *own))
    return results
