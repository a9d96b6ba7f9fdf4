"""The benchmark's checker accepts each right answer and no wrong one."""

import pytest

from bench.answers import Answer, close, difference, identical
from bench.workload import Query

TOP_THREE = Query(1, "", order_by=["score"], limit=3)
REFERENCE = Answer(["name", "score"], [["a", "9"], ["b", "9"], ["c", "5"], ["d", "5"]])


def rows(names):
    scores = {"a": "9", "b": "9", "c": "5", "d": "5", "x": "5"}
    return [[name, scores[name]] for name in names]


@pytest.mark.parametrize("names", ["abc", "bac", "abd"])
def test_ties_may_permute_and_cross_the_limit(names):
    assert not difference(TOP_THREE, REFERENCE, rows(names), identical)


@pytest.mark.parametrize("names", ["ab", "abcd", "acb", "aac", "abx"])
def test_missing_surplus_misplaced_and_foreign_rows_are_wrong(names):
    assert difference(TOP_THREE, REFERENCE, rows(names), identical)


def test_tolerance_covers_padding_and_last_digits_only():
    assert close(["AIR  ", "25.5220058532573370", None], ["AIR", "25.522005853257337", None])
    assert not identical(["1.50"], ["1.5"])
    assert not close(["25.5220"], ["25.5221"])
    assert not close([None], ["0"])
