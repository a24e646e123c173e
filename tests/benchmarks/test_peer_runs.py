"""The rules that keep the comparison with peers fair."""

from benchmarks.peers.report import _row
from benchmarks.peers.runs import Curve, best_of, with_retries


def curve(seconds, scores, failure=""):
    return Curve(seconds, list(range(len(scores))), scores, failure, "", 0.0)


def test_a_failed_run_is_repeated_in_float64_before_its_steps_are_shortened():
    tried = []

    def attempt(settings):
        tried.append((settings["precision"], settings["natural"]))
        return curve([1.0], [0.5], "NaN" if settings["natural"] > 0.5 else "")

    found = with_retries(attempt, {"precision": "float32", "natural": 1.0})
    assert tried == [("float32", 1.0), ("float64", 1.0), ("float64", 0.25)]
    assert not found.failure and found.retried == "precision float64, natural 0.25"


def test_the_first_schedule_to_reach_a_score_counts_unless_it_failed():
    short, long = curve([1.0, 4.0], [0.9, 0.6]), curve([2.0, 8.0, 16.0], [0.95, 0.7, 0.5])
    both = best_of([short, long, curve([0.5], [0.1], "NaN")])
    assert (both.time_to(0.7), both.time_to(0.5), both.failure) == (4.0, 16.0, "")


def test_the_ratio_is_of_times_to_a_score_that_both_reach_and_a_crash_yields_none():
    ours, crashed = curve([2.0, 5.0], [0.8, 0.6]), curve([1.0], [2.0], "NaN")
    better = curve([10.0, 20.0, 60.0], [0.9, 0.6, 0.4])
    assert _row([ours, ours], [better, crashed])[:2] == [1, "4.0"]
    assert _row([ours], [crashed])[:2] == [0, "the peer failed"]
