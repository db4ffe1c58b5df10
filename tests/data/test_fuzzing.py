"""Damaged inputs that once ended in a traceback or took minutes, and a few more."""

import pytest

from tests.fuzzing import try_one

FOUND = {"tables": [45, 941, 944, 1262, 1883], "events": [26, 219, 37444], "settings": [403, 23341]}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("parser", FOUND)
def test_damaged_input_gives_a_result_or_an_input_error(parser):
    outcomes = [try_one(parser, seed) for seed in [*FOUND[parser], *range(20)]]
    assert {outcome is None for outcome in outcomes} == {True, False}
