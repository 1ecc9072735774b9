"""The ranker: a small network, fitted on other scenes, that gives a candidate's chance of being a whole object.

It sees the candidate's own traits, and how they differ from those of the examples. `python -m benchmarks.refit_finder`
fits it.
"""

from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import kernel
from gpuseg.backend.maths import exp_negative
from gpuseg.finder.candidates import TRAITS
from gpuseg.finder.leaves import COLOURS

WEIGHTS = resources.files(__package__) / "weights.npz"
FURTHEST = 4.0  # deviations from the centre, at which an input is clipped
_LARGE = 6.0  # a log size beyond which an object's own size says no more
_NEAR_COLOUR = 0.03  # is added to a distance in colour before its logarithm


def _columns(*names: str) -> list[int]:
    """Return the columns of some traits."""
    return [TRAITS.index(name) for name in names]


_COMPARED = [
    k
    for k in range(1, TRAITS.index("patch life"))
    if k not in _columns("inner borders", "likeness deviation", "like outline", "weak outline")
]
# These depend on the sensor and the class, and so count only against the examples'.
_OWN = [
    k
    for k in range(1, TRAITS.index("step right"))
    if k not in _columns("outline step", "outline contrast", "slope", "deviation")
]


# The traits by which a candidate is nearer to a counter-example or to an example, and the least unit of each.
_APPEARANCE = {f"colour {k}": 0.05 for k in range(COLOURS)} | {
    "slope": 0.2,
    "size": 0.5,
    "elongation": 0.2,
    "fill": 0.1,
}
_ANOTHER_KIND = 3.0  # units from every example, beyond which a counter-example tells of other candidates
_DISCOUNT_POWER = 2


class Ranker(NamedTuple):
    """A network with one hidden layer of rectified units, in float32."""

    centres: HostArray
    gains: HostArray
    hidden_weights: HostArray  # (units, inputs)
    hidden_biases: HostArray
    output_weights: HostArray
    output_bias: HostArray  # (1)

    def standardised(self, inputs: HostArray) -> HostArray:
        """Return inputs as the network sees them."""
        standard: HostArray = ((inputs - self.centres) * self.gains).clip(-FURTHEST, FURTHEST)
        return standard.astype(np.float32)


@cache
def shipped() -> Ranker:
    """Return the ranker that comes with gpuseg."""
    with WEIGHTS.open("rb") as stream, np.load(stream) as arrays:
        return Ranker(*(arrays[name] for name in Ranker._fields))


def inputs_of(traits: HostArray, example_traits: HostArray, example_sizes: HostArray) -> HostArray:
    """Return the ranker's inputs, given the traits of the candidates and of the examples' best matches among them."""
    from scipy.spatial.distance import cdist

    size = traits[:, TRAITS.index("size")]
    log_sizes = np.log(example_sizes)
    relative_size = size - log_sizes.mean()
    steps = traits[:, _columns("step right", "step down", "step out")]
    usual_steps = example_traits[:, _columns("step right", "step down", "step out")].mean(axis=0)
    distances = np.sort(cdist(traits[:, -COLOURS:], example_traits[:, -COLOURS:]), axis=1)
    others = [
        size.clip(max=_LARGE),
        relative_size,
        relative_size / (log_sizes.std() + 0.3),
        abs(size[:, None] - log_sizes).min(axis=1),
        traits[:, TRAITS.index("life")] > 0,
        # Whether its shadow lies on the same side as theirs, and whether it is darker or brighter as they are.
        (steps[:, :2] * usual_steps[:2]).sum(axis=1) / (np.linalg.norm(usual_steps[:2]) + 0.03),
        steps[:, 2] * usual_steps[2] / (abs(usual_steps[2]) + 0.05),
        np.log(distances[:, 0] + _NEAR_COLOUR),
        np.log(distances[:, :3].mean(axis=1) + _NEAR_COLOUR),
    ]
    differences = traits[:, _COMPARED] - np.median(example_traits[:, _COMPARED], axis=0)
    return np.column_stack([traits[:, _OWN], differences, *others]).astype(np.float32)


def discounts(traits: HostArray, example_traits: HostArray, counter_traits: HostArray) -> HostArray:
    """Return the factor on each candidate's chance: under 1 if a counter-example is nearer to it than any example.

    Most wrong finds are of the right kind with a wrong outline, and to learn from those would lose more objects than
    it gains. So only those count that are unlike every example.
    """
    from scipy.spatial.distance import cdist

    columns = _columns(*_APPEARANCE)
    units = np.hypot(example_traits[:, columns].std(axis=0), list(_APPEARANCE.values()))
    found, examples, counters = (rows[:, columns] / units for rows in (traits, example_traits, counter_traits))
    counters = counters[cdist(counters, examples).min(axis=1) > _ANOTHER_KIND]
    if len(counters) == 0:
        return np.ones(len(traits))
    to_counter, to_example = (cdist(found, others).min(axis=1) for others in (counters, examples))
    factors: HostArray = (to_counter / to_example.clip(1e-9)).clip(max=1) ** _DISCOUNT_POWER
    return factors


@kernel(grain=64)
def _chance(i: int, inputs: DeviceArray, ranker: Ranker, out: DeviceArray) -> None:
    """Run the network on one row of standardised inputs."""
    log_odds = ranker.output_bias[0]
    for unit in range(ranker.hidden_biases.shape[0]):
        total = ranker.hidden_biases[unit]
        for k in range(inputs.shape[1]):
            total += ranker.hidden_weights[unit, k] * inputs[i, k]
        log_odds += ranker.output_weights[unit] * max(total, 0.0)
    odds = exp_negative(abs(log_odds))
    out[i] = 1.0 / (1.0 + odds) if log_odds > 0.0 else odds / (1.0 + odds)


def chances(backend: Backend, ranker: Ranker, inputs: HostArray) -> HostArray:
    """Return each candidate's chance of matching a whole object with an IoU over a half."""
    out = backend.empty(len(inputs), np.float32)
    backend.launch(_chance, len(inputs), backend.to_device(ranker.standardised(inputs)), backend.upload(ranker), out)
    return backend.to_host(out).astype(np.float64)
