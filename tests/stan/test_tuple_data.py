"""Tuples and complex numbers as data, in the forms that Python and R give them."""

import json

import pytest

from stanvi import StanVIError
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.inputs.values import read_values, to_stan
from stanvi.stan.language.program import Program

CODE = "data { tuple(real, array[1] int, complex) d; array[2] tuple(real, int) e; }"
WANTED = {"d": {"1": 1.5, "2": [3], "3": [5, 6]}, "e": [{"1": 0.5, "2": 1}, {"1": 2, "2": 2}]}
FROM_R = '{"d": [[1.5], [3], [[5, 6]]], "e": [[[0.5], [1]], {"1": [2], "2": [2]}]}'


def converted(data):
    declared = Program("model", CODE).declared_in("data")
    return json.loads(encode(to_stan(read_values(data, "the data"), declared)))


@pytest.mark.parametrize(
    "data", [WANTED, FROM_R, {"d": (1.5, [3], 5 + 6j), "e": [(0.5, 1), (2, 2)]}]
)
def test_each_member_is_read_as_it_is_declared(data):
    assert converted(data) == WANTED


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"d": 1.5}, "d must be a tuple"),
        ({"d": (1.5, [3])}, "d must be a tuple of 3, but has members"),
        ({"e": [(0.5, 1.5)]}, "e must hold 32-bit whole numbers"),
        ({"e": {"1": 0.5, "2": 1}}, "e must be an array of tuples"),
    ],
)
def test_a_tuple_of_another_form_is_named(data, message):
    with pytest.raises(StanVIError, match=message):
        converted(data)
