"""Earlier runs' forecasts beside what came, for forecasts whose true errors are known."""

import numpy as np
import pytest

from revmax_spark.allocation.nights.forecast_errors import forecast_record, outcome_factors
from revmax_spark.model.records import as_json

CLAIMED = 0.05
"""The relative deviation that the model's own ranges allow."""


def nights(count, bias=0.0, deviation=CLAIMED, **changes):
    """Ten bookings hire every night, and all that the night's seeds bring comes before the next."""
    rng, earlier, engagements = np.random.default_rng(0), [], np.zeros(10)
    for night in range(count):
        record = forecast_record(earlier, [])
        expected, width = 1000 * np.exp(record.shift), 1.645 * np.hypot(CLAIMED, record.spread)
        rows = [
            {
                "advertiser": str(a),
                "seeds": 5,
                "cpe": 1,
                "delivered": {"engagements": so_far, "seeds": 5 * night, "incentives": 0},
                "in_flight": {"engagements": 0},
                "forecast": {
                    "engagements": so_far + expected,
                    "payment_p5": so_far + expected * (1 - width),
                    "payment_p95": so_far + expected * (1 + width),
                },
                **changes,
            }
            for a, so_far in enumerate(engagements)
        ]
        earlier.append({"strength_basis": "estimated", "forecast_record": as_json(record), "advertisers": rows})
        engagements = engagements + 1000 * rng.lognormal(bias, deviation, 10)
    return earlier


def test_true_forecasts_are_left_nearly_alone_and_hold_nine_times_in_ten():
    record = forecast_record(nights(30), [])
    assert (record.forecasts, record.shift) == (290, 0)
    assert record.inside_90 / record.forecasts == pytest.approx(0.9, abs=0.05)
    assert record.spread < 0.03


def test_errors_shift_and_widen_the_ranges_until_they_hold():
    earlier = nights(30, bias=-0.2, deviation=0.15)
    early, whole = forecast_record(earlier[:10], []), forecast_record(earlier, [])
    assert (whole.shift, np.hypot(CLAIMED, whole.spread)) == pytest.approx((-0.2, 0.15), abs=0.03)
    assert forecast_record(earlier[:2], []).inside_90 <= 4
    assert (whole.inside_90 - early.inside_90) / (whole.forecasts - early.forecasts) == pytest.approx(0.9, abs=0.06)
    factors = outcome_factors(whole, 512, 0)
    assert (factors.mean(), np.log(factors).std()) == pytest.approx((np.exp(whole.shift), whole.spread), rel=0.02)


@pytest.mark.parametrize("changes", [{"open_offers": 2}, {"seeds": 3}], ids=["open offers", "others were hired"])
def test_a_forecast_is_judged_only_if_just_its_own_offers_were_answered(changes):
    assert as_json(forecast_record(nights(6, bias=1, **changes), [])) == {
        "forecasts": 0,
        "inside_90": 0,
        "shift": 0,
        "spread": 0,
    }


def test_a_forecast_from_before_any_evidence_is_counted_but_corrects_nothing():
    record = forecast_record([run | {"strength_basis": "model"} for run in nights(6, bias=1)], [])
    assert (record.forecasts, record.shift, record.spread) == (50, 0, 0)


def test_two_nights_errors_correct_nothing_however_large():
    record = forecast_record(nights(3, bias=-0.5, deviation=0.5), [])
    assert (record.forecasts, record.shift, record.spread) == (20, 0, 0)


@pytest.mark.parametrize(("learnt_from", "corrects"), [(0, True), (4, False), (6, True)])
def test_errors_from_before_a_lasting_effect_was_learnt_correct_nothing(learnt_from, corrects):
    earlier = nights(7, deviation=0.3)
    for night, run in enumerate(earlier):
        run["learnt"] = {"fading_per_day": 0.1 * (night >= learnt_from), "paid_factor": 1.0}
    record = forecast_record(earlier, [])
    assert (record.forecasts, record.spread > 0.1) == (60, corrects)
