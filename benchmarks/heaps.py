"""How close rounds come to a sequential heap."""

from benchmarks.common import reference_scenes, spread, table
from gpuseg import methods
from tests.reference import heap


def _ratio(sample, method, kind):
    """Return a method's squared error over a sequential heap's, at the same count."""
    scene = sample.scene
    result = sample.segment(method, min_size=1)
    start = methods.get(method).start(scene, methods.configure(method, {}))
    parameters = (0.1, 0.5) if kind == heap.BAATZ else start.criterion.parameters
    first = start.labels and start.labels.image
    expected = heap.heap_merge(
        scene.planes, kind, *parameters, n_segments=result.n_segments, start=first, sides=start.edge_weights
    )
    return heap.squared_error(scene.planes, result.labels) / heap.squared_error(scene.planes, expected)


def run(settings):
    """Print those ratios over the reference scenes."""
    scenes = [s._replace(values=s.values[:, :400, :400], valid=None) for s in reference_scenes(settings)]
    rows = []
    for method, kind in (
        ("multiresolution", heap.BAATZ),
        ("csvd", heap.CSVD),
        ("watershed-lambda", heap.PENALISED_LAMBDA),
    ):
        ratios = [_ratio(sample, method, kind) for sample in scenes]
        rows.append([method, spread(ratios), min(ratios), max(ratios)])
    table(
        f"Squared error over a heap's, at the same count, on {len(scenes)} scenes", ["", "mean", "least", "most"], rows
    )
