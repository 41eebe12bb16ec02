"""Proofs rest on intervals, so each operation must enclose every result."""

import math
import operator
import random
from fractions import Fraction

from glmgen.compiler.interval import Interval

ENDS = [-math.inf, -3, -1, Fraction(-1, 2), 0, Fraction(1, 3), 1, 2, math.inf]


def holds(interval, x):
    above = x > interval.low if interval.low_open else x >= interval.low
    return above and (x < interval.high if interval.high_open else x <= interval.high)


def draw(rng):
    low, high = sorted(rng.sample(ENDS, 2))
    interval = Interval(low, high, math.isinf(low) or rng.random() < 0.5, math.isinf(high) or rng.random() < 0.5)
    candidates = [
        Fraction(end) + step for end in ENDS[1:-1] for step in (0, Fraction(1, 99), Fraction(-1, 99), 50, -50)
    ]
    return interval, rng.choice([x for x in candidates if holds(interval, x)])


def test_operations_enclose_their_results():
    rng = random.Random(0)
    for _ in range(3000):
        (a, x), (b, y) = draw(rng), draw(rng)
        for operation in (operator.add, operator.mul):
            assert holds(operation(a, b), operation(x, y)), (a, b)
        assert holds(-a, -x) and holds(abs(a), abs(x)) and holds(a | b, y)
        assert holds(a & b, x) == holds(b, x)
        power = rng.choice([-3, -2, -1, 2, 3, 9, 10, Fraction(1, 2), Fraction(-3, 2)])
        if x > 0 or (x < 0 and isinstance(power, int)):
            assert holds(a ** Fraction(power), x**power), (a, power)
