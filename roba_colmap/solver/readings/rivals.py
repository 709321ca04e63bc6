"""Choose among readings.

A model is grown from a spanning tree of the most trusted pairs, and all pairs are tested against
it. Where it contradicts a pair that is nearly as trusted, a rival is built with that pair in the
tree. The trust in the joining pairs and the missing matches decide between the two.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .. import tuning
from ..estimate import Estimate
from ..graph.view_graph import ViewGraph
from ..linalg.graphs import backbone, connected_components, spanning_forest
from .agreement import agreeing_pairs
from .missing_matches import Patches
from .reading import Reading
from .trust import Trust, confirmed_by_tree, path_in_tree, rival_pairs

Solver = Callable[[ViewGraph], Estimate]


class Join(NamedTuple):
    """What speaks for one way of joining two sides."""

    trust: np.ndarray  # (2,) in its best pair, and in its best few together.
    found_share: float  # Of the matches that it predicts.

    @property
    def log_odds(self) -> np.ndarray:
        return np.log(self.trust) + tuning.MISSING_MATCH_WEIGHT * np.log(self.found_share)


_NO_JOIN = Join(np.full(2, 1e-9), 1e-9)


@dataclass(frozen=True)
class Candidate:
    """A reading, and what all pairs say to it."""

    trust: Trust
    reading: Reading

    @property
    def graph(self) -> ViewGraph:
        return self.trust.graph

    @cached_property
    def agrees(self) -> np.ndarray:
        """(pairs,) bool."""
        return agreeing_pairs(self.graph, self.reading)

    @cached_property
    def tree(self) -> np.ndarray:
        """Indices of the most trusted pairs that agree, and of others where those join nothing."""
        rank = self.trust.of_pairs + self.agrees * self.trust.of_pairs.max()
        return spanning_forest(self.graph.num_images, self.graph.pairs, rank)

    @cached_property
    def patches(self) -> Patches:
        pairs = np.flatnonzero(self.agrees)
        ends = self.graph.pairs[pairs]
        trust = self.trust.of_pairs[pairs]
        pairs = pairs[backbone(self.graph.num_images, ends, trust, tuning.START_DEGREE)]
        return Patches.of(self.graph.select(pairs), self.reading)

    def side_of(self, cut: int) -> np.ndarray:
        """(images,) bool: one of the two parts into which the tree falls without this pair."""
        graph = self.graph
        part = connected_components(graph.num_images, graph.pairs[self.tree[self.tree != cut]])
        return part == part[graph.pairs[cut, 0]]

    def join(self, side: np.ndarray, prior_share: float = tuning.PRIOR_FOUND_SHARE) -> Join:
        """The evidence across the cut around an (images,) mask."""
        crossing = self.agrees & np.diff(side[self.graph.pairs])[:, 0]
        trust = np.sort(np.append(self.trust.of_pairs[crossing], 1e-9))[-tuning.NUM_JOINING_PAIRS :]
        return Join(np.array([trust[-1], trust.sum()]), self.patches.found_share(side, prior_share))


def grow_from_tree(first: Candidate, solve: Solver) -> Candidate:
    """The reading of the most trusted tree, unless `first` agrees with as much of that tree."""
    graph = first.graph
    tree = spanning_forest(graph.num_images, graph.pairs, first.trust.of_pairs)
    if first.agrees[tree].all():
        return first
    rare = first.trust.rare_graph
    grown = Candidate(
        first.trust, Reading.of(solve(rare.select(confirmed_by_tree(rare, tree))), graph)
    )
    return grown if grown.agrees[tree].sum() > first.agrees[tree].sum() else first


def try_rivals(best: Candidate, solve: Solver) -> tuple[Candidate, np.ndarray]:
    """The winner, and the (images,) mask of those whose place in it is not clearly right."""
    graph = best.graph
    undecided = np.zeros(graph.num_images, bool)
    contested: list[np.ndarray] = []  # One side of each cut.
    tried = np.zeros(len(graph.pairs), bool)
    for _ in range(tuning.MAX_RIVALS):
        if not (best.agrees.any() and (choice := _most_promising(best, tried))):
            break
        pair, cut = choice
        side = best.side_of(cut)
        crossing = np.diff(side[graph.pairs])[:, 0]
        rival = _rejoined(best, pair, cut, crossing, solve)
        tried[pair] = True
        if rival and np.all(rival.agrees[best.tree] >= best.agrees[best.tree]):
            best = rival  # The pair fits after all, and was only missed by a rough model.
            continue

        held = best.join(side)
        # A rival that predicts few matches also misses few. That must not count in its favour.
        offered = rival.join(side, tuning.RIVAL_FOUND_SHARE) if rival else _NO_JOIN
        margin = np.min(offered.log_odds - held.log_odds)
        rival_wins = margin > tuning.TREE_LOG_ODDS
        loser = held if rival_wins else offered
        if abs(margin) < tuning.DECISIVE_LOG_ODDS and loser.found_share > tuning.MIN_FOUND_SHARE:
            undecided |= _moved_by_cut(side, best.reading.part)
        if rival and rival_wins:
            tried = crossing & best.agrees
            best = rival
        elif rival:
            tried |= crossing & rival.agrees
        contested.append(side)

    for side in contested:
        if best.join(side).found_share < tuning.REFUTED_SHARE:
            undecided |= _moved_by_cut(side, best.reading.part)
    return best, undecided


def _rejoined(
    best: Candidate, pair: int, cut: int, crossing: np.ndarray, solve: Solver
) -> Candidate | None:
    """The two sides of the cut as the pair joins them, unless that model does not hold together."""
    tree = np.append(best.tree[best.tree != cut], pair)
    rare = best.reading.estimate.calibration.applied_to(best.trust.rare_graph)
    joining = crossing & ~best.agrees & confirmed_by_tree(rare, tree)
    held = rare.lenses.held()  # That is faster.
    core = replace(rare.select(joining | (best.agrees & ~crossing)), lenses=held)
    rival = Candidate(best.trust, Reading.of(solve(core), best.graph))
    holds = rival.agrees[pair] and rival.agrees[tree].sum() >= best.agrees[best.tree].sum()
    return rival if holds else None


def _most_promising(best: Candidate, tried: np.ndarray) -> tuple[int, int] | None:
    """A contradicted pair and the tree's pair that it should replace, if any might matter."""
    graph = best.graph
    trust = best.trust.of_pairs
    rivals = rival_pairs(graph, np.where(tried & ~best.agrees, 0.0, trust), best.agrees)
    join = cache(lambda cut: best.join(best.side_of(cut)))
    choices = []
    for pair in rivals[~tried[rivals]][: tuning.MAX_CUTS]:
        on_path = np.isin(graph.pairs[best.tree], path_in_tree(graph, best.tree, pair))
        cuts = best.tree[on_path.all(axis=1)]
        cuts = cuts[np.argsort((trust * best.agrees)[cuts])[: tuning.MAX_CUTS]]
        cut = min(cuts, key=lambda cut: join(cut).log_odds[0])
        is_refuted = join(cut).found_share < tuning.REFUTED_SHARE or not best.agrees[cut]
        if graph.num_matches[pair] < tuning.MIN_THICK_MATCHES and not is_refuted:
            continue
        hoped = Join(trust[[pair]], max(join(cut).found_share, tuning.RIVAL_FOUND_SHARE))
        at_best = hoped.log_odds[0] - join(cut).log_odds[0]
        choices.append((at_best, pair, cut))
    at_best, pair, cut = max(choices, default=(-np.inf, 0, 0))
    return (pair, cut) if at_best > -tuning.DECISIVE_LOG_ODDS else None


def _moved_by_cut(side: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The images of the side's part, but for a side so large that it counts as standing still."""
    whole = np.isin(part, part[side])
    share = side[whole].mean()
    return whole & (np.where(side, share, 1.0 - share) < tuning.STANDING_SHARE)
