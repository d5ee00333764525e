"""Judging the models on the last period, which none of them has seen.

All forecast one event, that an exposed follower acts later. The log does not say why they did, so a learnt model's
forecast is its influence, as far as the log's end lets it show, plus its background.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.learning import baselines, scores
from revmax_spark.learning.census import Census, exposing, followed
from revmax_spark.learning.credit import Common
from revmax_spark.learning.evidence import Evidence, Piece
from revmax_spark.learning.fitting import Fit
from revmax_spark.learning.passes import put_record, read_record
from revmax_spark.learning.time_bins import passed
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Parcel, Result
from revmax_spark.workdir.manifests import Entry

LEARNT, BLIND = "learnt", "topic-blind"
_LEAST_HAZARD = 1e-10  # No model is infinitely sure that nothing will happen.


class _Windows(NamedTuple):
    """Sums over each followee's actions, of the part of each curve that its exposures have before them."""

    pairs: Array
    cells: Array
    pair_influence: Array
    pair_background: Array


class _Hazards(NamedTuple):
    by_cell: Array


class _Shares(NamedTuple):
    """The sums of `scores.success_shares`."""

    pairs: Array
    cells: Array
    cell_loss: Array
    cell_credit: Array


def _windows(scratch: Location, entry: Entry, common: Common, held_out: bool) -> Result:
    piece, activity = read_record(Piece, scratch, entry), np.ones_like(common.activity) if held_out else common.activity
    arrived, aged, born = (
        passed(activity * common.delay_curve),
        passed(activity * common.age_curve),
        piece.born[piece.item],
    )
    influence = arrived[piece.period, piece.left] * np.where(piece.age, 1.0, common.seed_strength)
    sums = influence, aged[born, piece.last_age] - aged[born, piece.age]
    by_pair = [np.bincount(piece.pair, each * exposing(piece, held_out)) for each in sums]
    return put_record(scratch, (piece.pairs, piece.cells, *by_pair))


def _successes(scratch: Location, entry: Entry, last_delay: int, in_degrees: Parcel) -> Result:
    piece, degrees = read_record(Piece, scratch, entry), in_degrees.open()
    actions, exposers = np.unique(piece.effect[followed(piece, last_delay, held_out=False)], return_counts=True)
    users = piece.pairs[piece.pair[actions]] % len(degrees)
    return {"rows": baselines.successes_tally(degrees[users], exposers).tolist()}


def _shares(scratch: Location, last_delay: int, entry: Entry, hazards: Entry) -> Result:
    piece = read_record(Piece, scratch, entry)
    in_time = followed(piece, last_delay, held_out=True)
    own, cell = read_record(_Hazards, scratch, hazards).by_cell, piece.cell[in_time]
    sums = [np.bincount(cell, each, len(own)) for each in scores.success_shares(own[cell], piece.effect[in_time])]
    return put_record(scratch, (piece.pairs, piece.cells, *sums))


class _LearntForecast:
    def __init__(self, fit: Fit, unseen: Census) -> None:
        self._fit, passes = fit, fit.evidence.passes
        censuses = {False: fit.census, True: unseen}
        works = {
            held_out: [partial(_windows, passes.scratch, piece, fit.common, held_out) for piece in own.evidence.pieces]
            for held_out, own in censuses.items()
        }
        means = {}
        for held_out, answers in passes.run("Scoring", works).items():
            census = censuses[held_out]
            means[held_out] = np.array(census.evidence.total(_Windows, answers)[2:])
            means[held_out] /= np.maximum(census.sums.pair_actions, 1)
        # Strong and popular items give most of the exposures, and several exposures share one action. So each part is
        # scaled to the credit that it had in the training period.
        expected = np.zeros(2)
        for topic, parts in enumerate(self._parts(means[False])):
            exposures, succeeded = fit.census.by_arc(topic)
            expected += parts @ (exposures - succeeded / 2)  # A success ends its exposure halfway, on average.
        scales = np.array([fit.explained, fit.credits.coincidences]) / np.maximum(expected, _LEAST_HAZARD)
        self._windows = means[True] * scales[:, None, None]

    def _parts(self, windows: Array) -> Iterator[Array]:
        """For each topic, the hazards of influence and of the background, by arc."""
        evidence, alone = self._fit.evidence, self._fit.background.rates
        rates, parts = zip(self._fit.influence.hazards(), alone, strict=True), (np.zeros(0), alone[0])
        for topic in range(windows.shape[1]):
            parts = next(rates, parts)  # A topic-blind fit has one row for all.
            yield windows[:, topic, evidence.graph.sources] * [parts[0], parts[1][evidence.followers]]

    def __iter__(self) -> Iterator[Array]:
        return (parts.sum(axis=0) + _LEAST_HAZARD for parts in self._parts(self._windows))


def _tally(seen: Census) -> Array:
    evidence, passes = seen.evidence, seen.evidence.passes
    degrees = np.diff(evidence.graph.offsets)
    work = partial(_successes, passes.scratch, last_delay=evidence.view.bins.delays)
    parcel = passes.executors.send(degrees)
    answers = passes.run("Scoring", {0: [partial(work, piece, in_degrees=parcel) for piece in evidence.pieces]})[0]
    failures = baselines.failures_tally(degrees[evidence.followers], np.subtract(*seen.by_arc()))
    return np.vstack([failures, *(row for answer in answers for row in answer["rows"])])


def _at_cells(evidence: Evidence, by_topic: Iterable[Array]) -> Array:
    topics = evidence.cells // evidence.graph.arcs
    return np.concatenate([hazards[evidence.cell_arcs[topics == topic]] for topic, hazards in enumerate(by_topic)])


def _scores(unseen: Census, models: Mapping[str, Iterable[Array]]) -> dict[str, scores.Scores]:
    """A model gives its hazards by arc for each topic, as often as it is asked."""
    evidence, passes = unseen.evidence, unseen.evidence.passes
    work = partial(_shares, passes.scratch, evidence.view.bins.delays)
    dealt = {name: evidence.deal([], [_at_cells(evidence, model)]) for name, model in models.items()}
    works = {name: [partial(work, *each) for each in zip(evidence.pieces, dealt[name], strict=True)] for name in models}
    found = {name: scores.Scores(evidence.followers) for name in models}
    for name, answers in passes.run("Scoring", works).items():
        shares = evidence.total(_Shares, answers)
        for topic, hazards in enumerate(models[name]):
            loss, credit = (evidence.by_arc(each, topic) for each in (shares.cell_loss, shares.cell_credit))
            found[name].add(hazards, scores.Outcomes(*unseen.by_arc(topic), loss, credit))
    return found


def judge(learnt: Fit, blind: Fit | None, unseen: Census) -> dict[str, Any]:
    """`blind` is None if the log has one topic."""
    evidence, tally = unseen.evidence, _tally(learnt.census)
    constant, scale = baselines.best_constant(tally), baselines.best_cascade_scale(tally)
    degrees = np.diff(evidence.graph.offsets)[evidence.followers]
    rules = {
        "constant": np.full(len(degrees), constant),
        "scaled weighted cascade": scale / degrees,
        "weighted cascade": 1 / degrees,
    }
    forecast = _LearntForecast(learnt, unseen)
    models = {LEARNT: forecast, BLIND: _LearntForecast(blind, unseen) if blind else forecast}
    found = _scores(unseen, models | {name: [baselines.hazard(p)] * evidence.view.topics for name, p in rules.items()})
    exposed = np.bincount(evidence.followers, unseen.by_arc()[0]) > 0
    saved = (found[BLIND].losses - found[LEARNT].losses)[exposed]
    return {
        "exposures": unseen.exposures,
        "successes": unseen.successes,
        "models": [{"model": name, **own.entry()} for name, own in found.items()],
        "gain_from_topics": scores.gain(saved, unseen.exposures) if blind else None,
        "constant": constant,
        "cascade_scale": scale,
    }
