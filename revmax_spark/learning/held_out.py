"""Judging the models on the last period, which none of them has seen.

All forecast one event, that an exposed follower acts later. The log does not say why they did, so a learnt model's
forecast is its influence, as far as the log's end lets it show, plus its background.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.estimation.credit import Waits
from revmax_spark.learning import baselines, scores
from revmax_spark.learning.census import Census, exposing, followed
from revmax_spark.learning.credit import Common
from revmax_spark.learning.evidence import Evidence, Piece
from revmax_spark.learning.fitting import Fit
from revmax_spark.learning.passes import put_record, read_record
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Parcel, Result
from revmax_spark.workdir.manifests import Entry

LEARNT, BLIND = "learnt", "topic-blind"
_LEAST_HAZARD = 1e-10  # No model is infinitely sure that nothing will happen.


class _Windows(NamedTuple):
    """For each topic and followee, the shares of the delay and age curves that their exposures span, summed."""

    pairs: Array
    cells: Array
    pair_influence: Array
    pair_background: Array


class _Hazards(NamedTuple):
    by_cell: Array


class _Shares(NamedTuple):
    """One piece's sums of `scores.success_shares`, by cell."""

    pairs: Array
    cells: Array
    cell_loss: Array
    cell_credit: Array


def _windows(scratch: Location, entry: Entry, common: Common, held_out: bool) -> Result:
    piece = read_record(Piece, scratch, entry)
    activity = np.ones_like(common.activity) if held_out else common.activity
    born = piece.born[piece.item]
    influence = Waits(activity.shape, piece.period, piece.left).passed(activity * common.delay_curve)
    opened, closed = (
        Waits(activity.shape, born, age).passed(activity * common.age_curve) for age in (piece.age, piece.last_age)
    )
    sums = influence * np.where(piece.age, 1.0, common.seed_strength), closed - opened
    by_pair = [np.bincount(piece.pair, values * exposing(piece, held_out)) for values in sums]
    return put_record(scratch, (piece.pairs, piece.cells, *by_pair))


def _successes(scratch: Location, entry: Entry, last_delay: int, in_degrees: Parcel) -> Result:
    piece = read_record(Piece, scratch, entry)
    degrees = in_degrees.open()
    actions, exposers = np.unique(piece.effect[followed(piece, last_delay, held_out=False)], return_counts=True)
    users = piece.pairs[piece.pair[actions]] % len(degrees)
    return {"rows": baselines.successes_tally(degrees[users], exposers).tolist()}


def _shares(scratch: Location, last_delay: int, entry: Entry, hazards: Entry) -> Result:
    piece = read_record(Piece, scratch, entry)
    in_time = followed(piece, last_delay, held_out=True)
    by_cell = read_record(_Hazards, scratch, hazards).by_cell
    cell = piece.cell[in_time]
    sums = [
        np.bincount(cell, values, len(by_cell))
        for values in scores.success_shares(by_cell[cell], piece.effect[in_time])
    ]
    return put_record(scratch, (piece.pairs, piece.cells, *sums))


class _LearntForecast:
    """A fit's hazards for the held-out exposures, which it yields by arc for each topic."""

    def __init__(self, fit: Fit, unseen: Census) -> None:
        self._fit = fit
        passes = fit.evidence.passes
        censuses = {False: fit.census, True: unseen}
        works = {
            held_out: [
                partial(_windows, passes.scratch, piece, fit.common, held_out) for piece in counted.evidence.pieces
            ]
            for held_out, counted in censuses.items()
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
        """Yield each topic's hazards by arc, in a row for influence and a row for the background.

        `windows` multiplies them, and has the axes part (those two), topic and followee.
        """
        evidence = self._fit.evidence
        alone = self._fit.background.rates
        rates = zip(self._fit.influence.hazards(), alone, strict=True)
        parts = (np.zeros(0), alone[0])
        for topic in range(windows.shape[1]):
            parts = next(rates, parts)  # A topic-blind fit has one row for all.
            yield windows[:, topic, evidence.graph.sources] * [parts[0], parts[1][evidence.followers]]

    def __iter__(self) -> Iterator[Array]:
        return (parts.sum(axis=0) + _LEAST_HAZARD for parts in self._parts(self._windows))


def _tally(seen: Census) -> Array:
    evidence = seen.evidence
    passes = seen.evidence.passes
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
    """Return each model's scores on the held-out period. A model yields each topic's hazards by arc, repeatably."""
    evidence = unseen.evidence
    passes = unseen.evidence.passes
    work = partial(_shares, passes.scratch, evidence.view.bins.delays)
    dealt = {name: evidence.deal([], [_at_cells(evidence, model)]) for name, model in models.items()}
    works = {
        name: [partial(work, *entries) for entries in zip(evidence.pieces, dealt[name], strict=True)] for name in models
    }
    by_model = {name: scores.Scores(evidence.followers) for name in models}
    for name, answers in passes.run("Scoring", works).items():
        shares = evidence.total(_Shares, answers)
        for topic, hazards in enumerate(models[name]):
            loss, credit = (evidence.by_arc(values, topic) for values in (shares.cell_loss, shares.cell_credit))
            by_model[name].add(hazards, scores.Outcomes(*unseen.by_arc(topic), loss, credit))
    return by_model


def judge(learnt: Fit, blind: Fit | None, unseen: Census) -> dict[str, Any]:
    """Score the fit `learnt` and the baselines on the `unseen` period, and return the summary's `held_out` entry.

    `blind` is the fit without topics, or None if the log has one topic.
    """
    evidence = unseen.evidence
    tally = _tally(learnt.census)
    constant = baselines.best_constant(tally)
    scale = baselines.best_cascade_scale(tally)
    degrees = np.diff(evidence.graph.offsets)[evidence.followers]
    rules = {
        "constant": np.full(len(degrees), constant),
        "scaled weighted cascade": scale / degrees,
        "weighted cascade": 1 / degrees,
    }
    forecast = _LearntForecast(learnt, unseen)
    models = {LEARNT: forecast, BLIND: _LearntForecast(blind, unseen) if blind else forecast}
    by_model = _scores(
        unseen, models | {name: [baselines.hazard(p)] * evidence.view.topics for name, p in rules.items()}
    )
    exposed = np.bincount(evidence.followers, unseen.by_arc()[0]) > 0
    saved = (by_model[BLIND].losses - by_model[LEARNT].losses)[exposed]
    return {
        "exposures": unseen.exposures,
        "successes": unseen.successes,
        "models": [{"model": name, **scored.entry()} for name, scored in by_model.items()],
        "gain_from_topics": scores.gain(saved, unseen.exposures) if blind else None,
        "constant": constant,
        "cascade_scale": scale,
    }
