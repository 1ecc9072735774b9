"""Learning from the examples in a scene, testing that with each left out, and searching any scene with it."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.classifier.colours import ColourModel
from gpuseg.classifier.examples import Examples
from gpuseg.finder import candidates, likeness, ranker
from gpuseg.finder.candidates import TRAITS, Candidates
from gpuseg.finder.leaves import LeafGraph, Leaves
from gpuseg.finder.likeness import Drawn, Likeness

MOST_EXAMPLES = 100  # that are compared with and tested, and as many counter-examples; all teach the likeness
MATCH = 0.5  # the IoU above which an object counts as found
_MOST_IN_EXAMPLES = 0.1  # of a candidate, which is then cut off it
_AROUND = 1.5  # widths of an example, within which the leaves are searched when it is left out


class Pattern(NamedTuple):
    """What the examples are like as wholes. The names of the fields are those in a model's file."""

    example_traits: HostArray  # (examples, TRAITS), of each one's best match among the candidates
    example_sizes: HostArray  # in pixels
    outline_contrast: HostArray  # a single number
    counter_traits: HostArray  # (counter-examples, TRAITS), of the wrong finds that they lie on


class Finder(NamedTuple):
    """All that is learned from the examples."""

    colour_model: ColourModel
    likeness: Likeness
    pattern: Pattern


class Finds(NamedTuple):
    """Objects that do not overlap."""

    of_leaf: HostArray  # from 1, with 0 for a leaf that is in none
    confidence: HostArray
    traits: HostArray


class Lesson(NamedTuple):
    """A finder, with what it was learned on."""

    finder: Finder
    training_leaves: Examples
    candidates: Candidates


def _ious(found: Candidates, drawn: Drawn) -> HostArray:
    """Return the (candidates, examples) IoUs with the first MOST_EXAMPLES."""
    sizes = drawn.areas[:MOST_EXAMPLES]
    by_leaf = np.zeros((found.members.shape[1], len(sizes)), np.float32)
    is_first = drawn.example < len(sizes)
    by_leaf[drawn.leaf[is_first], drawn.example[is_first]] = drawn.pixels[is_first]
    shared = found.members @ by_leaf
    ious: HostArray = shared / (found.area[:, None] + sizes - shared)
    return ious


def learn(backend: Backend, leaves: Leaves, drawn: Drawn) -> Lesson:
    """Learn from the examples."""
    graph = leaves.graph
    fitted, training_leaves = likeness.fit(backend, leaves.described, drawn)
    is_inside = np.zeros(len(graph.area), bool)
    is_inside[drawn.leaf[drawn.representative(graph.area)]] = True
    contrast = candidates.outline_contrast(graph, is_inside)
    sizes = drawn.areas[:MOST_EXAMPLES]
    found = candidates.of_graph(graph, fitted.of(backend, leaves.described.table), contrast, sizes, is_inside)
    touching = found.only(found.members @ is_inside > 0)
    traits = np.zeros((len(sizes), len(TRAITS)))  # which stay if no region is of the examples' size
    if len(touching.area):
        traits = touching.traits[_ious(touching, drawn).argmax(axis=0)]
    pattern = Pattern(traits, sizes, np.asarray(contrast), traits[:0])
    return Lesson(Finder(leaves.described.colour_model, fitted, pattern), training_leaves, found)


def candidates_in(backend: Backend, leaves: Leaves, finder: Finder) -> Candidates:
    """Return a scene's candidates."""
    _, sizes, contrast, _ = finder.pattern
    own_likeness = finder.likeness.of(backend, leaves.described.table)
    return candidates.of_graph(leaves.graph, own_likeness, float(contrast), sizes, np.zeros(len(own_likeness), bool))


def clear_of_examples(found: Candidates, example_pixels: HostArray) -> Candidates:
    """Return the candidates that hardly touch an example, given each leaf's pixels in those."""
    return found.only(found.members @ example_pixels < _MOST_IN_EXAMPLES * found.area)


def _best_apart(found: Candidates, chances: HostArray, threshold: float) -> HostArray:
    """Return the candidates above the threshold that are taken, from the likeliest down, without overlap."""
    likely = np.flatnonzero(chances > threshold)
    taken: HostArray = likely[candidates.without_overlap(found.members[likely], chances[likely])]
    return taken


def _chances(backend: Backend, traits: HostArray, pattern: Pattern) -> HostArray:
    """Return the confidence in candidates with these traits."""
    inputs = ranker.inputs_of(traits, pattern.example_traits, pattern.example_sizes)
    chances = ranker.chances(backend, ranker.shipped(), inputs)
    chances *= ranker.discounts(traits, pattern.example_traits, pattern.counter_traits)
    return chances


def select(backend: Backend, found: Candidates, example_pixels: HostArray, pattern: Pattern, threshold: float) -> Finds:
    """Rank the candidates that are `clear_of_examples`, and take the best."""
    found = clear_of_examples(found, example_pixels)
    chances = _chances(backend, found.traits, pattern)
    taken = _best_apart(found, chances, threshold)
    rows, leaves = found.members[taken].nonzero()
    of_leaf = np.zeros(found.members.shape[1], np.int32)
    of_leaf[leaves] = rows + 1
    return Finds(of_leaf, chances[taken], found.traits[taken])


def _surroundings(graph: LeafGraph, own: HostArray, size: float) -> tuple[HostArray, HostArray]:
    """Return the rising leaves in and around an example of this size, and flags on its own and on those beside them."""
    is_own = np.zeros(len(graph.area), bool)
    is_own[own] = True
    is_beside = is_own.copy()
    is_beside[graph.ends[is_own[graph.ends[:, 0]] | is_own[graph.ends[:, 1]]]] = True
    reach = _AROUND * np.sqrt(size)
    x, y = ((axis[own].min() - reach <= axis) & (axis <= axis[own].max() + reach) for axis in graph.centre.T)
    return np.flatnonzero((x & y) | is_beside), np.stack([is_own, is_beside])


def found_when_left_out(backend: Backend, leaves: Leaves, drawn: Drawn, lesson: Lesson, threshold: float) -> HostArray:
    """Flag each of the first MOST_EXAMPLES that the others find.

    Neither its leaves nor those of its rim then teach the likeness. Only its surroundings are searched.
    """
    finder, training_leaves, _ = lesson
    traits, sizes, contrast, counter_traits = finder.pattern
    parts = []
    left_out = []
    for example, size in enumerate(sizes):
        part, (is_own, is_beside) = _surroundings(leaves.graph, drawn.leaf[drawn.example == example], size)
        parts.append(part)
        left_out.append(
            np.where(training_leaves.kinds, is_own[training_leaves.objects], is_beside[training_leaves.objects])
        )
    others = likeness.without(backend, finder.likeness, training_leaves, left_out)
    likenesses = np.concatenate([own.of(backend, leaves.described.table[part]) for own, part in zip(others, parts)])
    found = candidates.of_graph(
        leaves.graph.copies(parts), likenesses, float(contrast), sizes, np.zeros(len(likenesses), bool)
    )

    # Each copy of the graph is ranked against the other examples, and is matched with its own.
    copy_of_leaf = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    copy = copy_of_leaf[found.members.indices[found.members.indptr[:-1]]]
    chances = np.empty(len(copy))
    for example in range(len(sizes)):
        pattern = Pattern(np.delete(traits, example, axis=0), np.delete(sizes, example), contrast, counter_traits)
        chances[copy == example] = _chances(backend, found.traits[copy == example], pattern)
    taken = _best_apart(found, chances, threshold)
    count = len(leaves.graph.area)
    in_own = [np.bincount(drawn.leaf, drawn.pixels * (drawn.example == k), count)[part] for k, part in enumerate(parts)]
    shared = found.members[taken] @ np.concatenate(in_own)
    matches = shared > MATCH * (found.area[taken] + sizes[copy[taken]] - shared)
    return np.isin(np.arange(len(sizes)), copy[taken][matches])
