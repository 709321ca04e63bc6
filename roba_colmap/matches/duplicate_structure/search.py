"""Choose among hypotheses.

A model is grown from a spanning tree of the heaviest pairs, and all pairs are tested against
it. Where it contradicts a pair that is nearly as heavy, a challenger is built with that pair in the
tree. The weight of the joining pairs and the missing matches decide between the two.

Roberts et al., "Structure from Motion for Scenes with Large Duplicate Structures", CVPR 2011, also
take spanning trees as hypotheses. Heinly, Dunn and Frahm, "Correcting for Duplicate Scene Structure
in Sparse 3D Reconstruction", ECCV 2014, also cut a tree and join its two sides anew.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.graphs import connected_components, spanning_forest, sparsify
from ...rotations.estimate import Estimate
from ...rotations.initialization import START_DEGREE
from ...scene.view_graph import MIN_THICK_MATCHES, ViewGraph
from ..edge_weights import EdgeWeights, challenger_pairs, confirmed_by_tree, path_in_tree
from .agreement import agreeing_pairs
from .hypothesis import Hypothesis
from .missing_matches import PRIOR_FOUND_SHARE, REFUTED_SHARE, Patches

# Each challenger costs a solve, and each cut that is weighed for it a pass over the patches.
_MAX_CHALLENGERS = 6
_MAX_CUTS = 16
# A side is small if it has at most this share of the pairs, together with its surroundings.
_MAX_LOCAL_SHARE = 1 / 3
# A challenger is granted this share of found patches, until it shows more.
_CHALLENGER_FOUND_SHARE = 0.5
# The logarithm of that share counts this many times as much as that of the weight.
_MISSING_MATCH_WEIGHT = 5.0
# A challenger must win by the first log odds. One that would lose by the second is not built.
_TREE_LOG_ODDS = 0.7
_DECISIVE_LOG_ODDS = 2.5

Solver = Callable[[ViewGraph], Estimate]


class Join(NamedTuple):
    """The evidence for one way of joining two sides."""

    weight: float  # Of its heaviest pair.
    found_share: float  # Of the matches that it predicts.

    @property
    def log_odds(self) -> float:
        return math.log(self.weight) + _MISSING_MATCH_WEIGHT * math.log(self.found_share)


@dataclass(frozen=True)
class Candidate:
    """A hypothesis, and which pairs agree with it."""

    weights: EdgeWeights
    hypothesis: Hypothesis

    @property
    def graph(self) -> ViewGraph:
        return self.weights.graph

    @cached_property
    def agrees(self) -> np.ndarray:
        """(pairs,) bool."""
        return agreeing_pairs(self.graph, self.hypothesis)

    @cached_property
    def tree(self) -> np.ndarray:
        """Indices of the heaviest pairs that agree, and of others where those join nothing."""
        rank = self.weights.of_pairs + self.agrees * self.weights.of_pairs.max()
        return spanning_forest(self.graph.num_images, self.graph.pairs, rank)

    @cached_property
    def patches(self) -> Patches:
        pairs = np.flatnonzero(self.agrees)
        ends = self.graph.pairs[pairs]
        weights = self.weights.of_pairs[pairs]
        pairs = pairs[sparsify(self.graph.num_images, ends, weights, START_DEGREE)]
        estimate = self.hypothesis.estimate
        graph = estimate.calibration.applied_to(self.graph.select(pairs))
        return Patches.of(
            graph, estimate.cam_from_world, self.hypothesis.centres, self.hypothesis.xyz
        )

    def side_of(self, cut: int) -> np.ndarray:
        """(images,) bool: one of the two parts into which the tree falls without this pair."""
        graph = self.graph
        part = connected_components(graph.num_images, graph.pairs[self.tree[self.tree != cut]])
        return part == part[graph.pairs[cut, 0]]

    @cached_property
    def join_at(self) -> Callable[[int], Join]:
        """The evidence across a pair of the tree. Many challengers ask for the same cuts."""
        return cache(lambda cut: self.join(self.side_of(cut)))

    def join(self, side: np.ndarray, prior_share: float = PRIOR_FOUND_SHARE) -> Join:
        """The evidence across the cut around an (images,) mask."""
        crossing = self.agrees & np.diff(side[self.graph.pairs])[:, 0]
        weight = self.weights.of_pairs[crossing].max(initial=1e-9)
        return Join(weight, self.patches.found_share(side, prior_share))


def grow_from_tree(first: Candidate, solve: Solver) -> Candidate:
    """The hypothesis of the heaviest tree, unless `first` agrees with as much of that tree."""
    graph = first.graph
    tree = spanning_forest(graph.num_images, graph.pairs, first.weights.of_pairs)
    if first.agrees[tree].all():
        return first
    rare = first.weights.rare_graph
    grown = Candidate(
        first.weights, Hypothesis.of(solve(rare.select(confirmed_by_tree(rare, tree))), graph)
    )
    return grown if grown.agrees[tree].sum() > first.agrees[tree].sum() else first


def try_challengers(best: Candidate, solve: Solver) -> Candidate:
    """The winner."""
    graph = best.graph
    tried = np.zeros(len(graph.pairs), bool)
    for _ in range(_MAX_CHALLENGERS):
        if not (best.agrees.any() and (choice := _most_promising(best, tried))):
            break
        pair, cut = choice
        side = best.side_of(cut)
        crossing = np.diff(side[graph.pairs])[:, 0]
        tried[pair] = True
        challenger = _rejoined(best, pair, cut, side, solve)
        if challenger is None:
            continue
        if _fits_all(challenger, best):
            best = challenger
        elif _wins(challenger, best, side):
            tried = crossing & best.agrees
            best = challenger
        else:
            tried |= crossing & challenger.agrees
    return best


def _fits_all(challenger: Candidate, best: Candidate) -> bool:
    """Then its pair fits after all, and was only missed by a rough model."""
    return bool(np.all(challenger.agrees[best.tree] >= best.agrees[best.tree]))


def _wins(challenger: Candidate, best: Candidate, side: np.ndarray) -> bool:
    # A challenger that predicts few matches also misses few. That must not count in its favour.
    offered = challenger.join(side, _CHALLENGER_FOUND_SHARE)
    return offered.log_odds - best.join(side).log_odds > _TREE_LOG_ODDS


def _rejoined(
    best: Candidate, pair: int, cut: int, side: np.ndarray, solve: Solver
) -> Candidate | None:
    """The two sides of the cut as the pair joins them, or None if that does not hold together.

    A small side is first solved with its surroundings alone. That mostly shows that the pair fits
    after all, or that it loses. But it is too rough to overturn a model.
    """
    crossing = np.diff(side[best.graph.pairs])[:, 0]
    tree = np.append(best.tree[best.tree != cut], pair)
    rare = best.hypothesis.estimate.calibration.applied_to(best.weights.rare_graph)
    rare = replace(rare, lenses=rare.lenses.held())  # That is faster.
    joining = crossing & ~best.agrees & confirmed_by_tree(rare, tree)
    kept = joining | (best.agrees & ~crossing)

    def if_it_holds(hypothesis: Hypothesis) -> Candidate | None:
        found = Candidate(best.weights, hypothesis)
        holds = found.agrees[pair] and found.agrees[tree].sum() >= best.agrees[best.tree].sum()
        return found if holds else None

    moving = side if side.mean() < 0.5 else ~side
    is_near = rare.select(kept).surroundings(moving | (rare.sum_by_image(joining) > 0))
    near = kept & is_near[rare.pairs].all(axis=1)
    if near.sum() <= _MAX_LOCAL_SHARE * kept.sum() and rare.num_frames == rare.num_images:
        local = Hypothesis.of(solve(rare.select(near)), best.graph)
        found = if_it_holds(best.hypothesis.with_images_from(local, moving, rare.pairs[pair]))
        if not found or _fits_all(found, best) or not _wins(found, best, side):
            return found
    return if_it_holds(Hypothesis.of(solve(rare.select(kept)), best.graph))


def _most_promising(best: Candidate, tried: np.ndarray) -> tuple[int, int] | None:
    """A contradicted pair and the tree's pair that it should replace, if any might matter."""
    graph = best.graph
    weights = best.weights.of_pairs
    challengers = challenger_pairs(graph, np.where(tried & ~best.agrees, 0.0, weights), best.agrees)
    join = best.join_at
    choices = []
    for pair in challengers[~tried[challengers]][:_MAX_CUTS]:
        on_path = np.isin(graph.pairs[best.tree], path_in_tree(graph, best.tree, pair))
        cuts = best.tree[on_path.all(axis=1)]
        cuts = cuts[np.argsort((weights * best.agrees)[cuts])[:_MAX_CUTS]]
        cut = min(cuts, key=lambda cut: join(cut).log_odds)
        is_refuted = join(cut).found_share < REFUTED_SHARE or not best.agrees[cut]
        if graph.num_matches[pair] < MIN_THICK_MATCHES and not is_refuted:
            continue
        hoped = Join(weights[pair], max(join(cut).found_share, _CHALLENGER_FOUND_SHARE))
        at_best = hoped.log_odds - join(cut).log_odds
        choices.append((at_best, pair, cut))
    at_best, pair, cut = max(choices, default=(-np.inf, 0, 0))
    return (pair, cut) if at_best > -_DECISIVE_LOG_ODDS else None
