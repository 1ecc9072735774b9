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
from gpuseg.running.preparation import Preparation, prepare
from gpuseg.running.request import Request
from gpuseg.running.sampling import SceneSampler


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
    sampler = SceneSampler(backend, raster.grid, raster.part, scene.overview, request.normalize)
    preparation = prepare(request, options, sampler, scene.n_valid)
    scene = replace(scene, statistics=dict(preparation.statistics))
    if request.guides.boundaries is not None:
        flags = request.guides.boundaries.read(raster.grid.whole)
        scene = replace(scene, boundaries=backend.to_device(flags))
    return Loaded(raster, scene, preparation)


class _Segmented(NamedTuple):
    """One scene's objects, and how they were made."""

    preparation: Preparation
    objects: Objects
    outcome: Outcome
    device: str


def _segmented(requests: Sequence[Request]) -> list[_Segmented]:
    """Load and segment scenes on their device, which must be current. One with no valid pixel gets no objects."""
    backend = requests[0].backend
    method = requests[0].method
    loaded = [load(request) for request in requests]
    problems = [
        Problem(scene, preparation.options, preparation.stop(request.stop))
        for request, (_, scene, preparation) in zip(requests, loaded)
        if scene.n_valid
    ]
    outcomes = iter(method.segment_batch(problems))
    results = []
    for raster, scene, preparation in loaded:
        outcome = next(outcomes) if scene.n_valid else Outcome(Labels(backend.zeros(scene.shape, np.int32), 0))
        objects = ObjectsInMemory(backend, outcome.labels, raster)
        results.append(_Segmented(preparation, objects, outcome, backend.name))
    return results


def run_batch(requests: Sequence[Request]) -> list[Finished]:
    """Segment one or more scenes, which share their method and their device, and their launches where they can."""

    def segment_all(first: Request) -> list[_Segmented]:
        return _segmented([request.on(first.backend) for request in requests])

    results = []
    for request, segmented in zip(requests, requests[0].attempt(segment_all)):
        results.append(finished(request, request.stop, *segmented))
    return results
