"""The best split of a node on one term: by squared error for a number, and by Gini's index for a category.

A node's units are a run of each term's order. `size`, `weight` and `outcome` are by unit: how often it is in the
bag, its weight there, and its value or the number of its class. `totals` has the node's size and weight, and then the
weighted sum of its outcomes, or its weight in each class.
"""

import numpy as np

from simstudy.kernels.compile import inlined

SIZE, WEIGHT, OUTCOME = range(3)
TIE = 1 + 1e-10  # A later split must be better by more than rounding.


@inlined
def cut_for_number(
    order: np.ndarray, x: np.ndarray, units: np.ndarray, totals: np.ndarray, leaf_size: int, to_beat: float
) -> tuple[int, float]:
    """How many of the ordered units go left, and the fall in squared error; or 0, if none beats the one so far."""
    size = weight = excess = 0.0
    cut, whole, mean, most = 0, totals[WEIGHT], totals[OUTCOME] / totals[WEIGHT], totals[SIZE] - leaf_size
    to_beat /= whole
    for k in range(len(order) - 1):
        unit = order[k]
        size, weight = size + units[unit, SIZE], weight + units[unit, WEIGHT]
        excess += units[unit, WEIGHT] * (units[unit, OUTCOME] - mean)
        balance = weight * (whole - weight)
        if excess * excess > TIE * to_beat * balance and leaf_size <= size <= most and x[unit] < x[order[k + 1]]:
            cut, to_beat = k + 1, excess * excess / balance
    return cut, to_beat * whole


@inlined
def cut_for_category(
    order: np.ndarray,
    x: np.ndarray,
    units: np.ndarray,
    totals: np.ndarray,
    leaf_size: int,
    to_beat: float,
    left: np.ndarray,
) -> tuple[int, float]:
    """As `cut_for_number`, with the squared errors of the classes' indicators. `left` is room for a sum each."""
    size = weight = on_left = on_right = 0.0  # the sums of the classes' squared weights
    for own in range(len(left)):
        left[own], on_right = 0.0, on_right + totals[OUTCOME + own] ** 2
    cut, whole, unsplit, most = 0, totals[WEIGHT], on_right / totals[WEIGHT], totals[SIZE] - leaf_size
    for k in range(len(order) - 1):
        unit = order[k]
        own, w = int(units[unit, OUTCOME]), units[unit, WEIGHT]
        on_left += w * (2 * left[own] + w)
        on_right -= w * (2 * (totals[OUTCOME + own] - left[own]) - w)
        size, weight, left[own] = size + units[unit, SIZE], weight + w, left[own] + w
        gain = on_left / weight + on_right / (whole - weight) - unsplit
        if gain > TIE * to_beat and leaf_size <= size <= most and x[unit] < x[order[k + 1]]:
            cut, to_beat = k + 1, gain
    return cut, to_beat


@inlined
def add_up(order: np.ndarray, units: np.ndarray, classes: int, totals: np.ndarray) -> float:
    """Fills `totals`, and returns the node's error: its sum of squares, or the weight outside its largest class."""
    first = units[order[0], OUTCOME]
    size = weight = total = squares = 0.0
    for own in range(classes):
        totals[OUTCOME + own] = 0.0
    for unit in order:
        w, distance = units[unit, WEIGHT], units[unit, OUTCOME] - first
        size, weight, total, squares = (
            size + units[unit, SIZE],
            weight + w,
            total + w * distance,
            squares + w * distance**2,
        )
        if classes:
            totals[OUTCOME + int(units[unit, OUTCOME])] += w
    totals[SIZE], totals[WEIGHT] = size, weight
    if not classes:
        totals[OUTCOME] = total + first * weight
        return squares - total * total / weight
    largest = 0.0
    for own in range(classes):
        largest = max(largest, totals[OUTCOME + own])
    return weight - largest if squares else 0.0


@inlined
def order_by_level(
    order: np.ndarray,
    codes: np.ndarray,
    units: np.ndarray,
    totals: np.ndarray,
    classes: int,
    levels: np.ndarray,
    x: np.ndarray,
    target: np.ndarray,
) -> None:
    """Orders a category's levels by their mean outcome, which holds the best split (Breiman and others, 1984).

    With three or more classes it is the share of the node's largest, and the best split may be missed. `order` is by
    the codes. `levels` gets each one's mean, or NaN where it has no unit; `x` each unit's; `target` the new order.
    """
    largest = 0
    for own in range(classes):
        largest = own if totals[OUTCOME + own] > totals[OUTCOME + largest] else largest
    levels[:] = np.nan
    start = filled = 0
    while start < len(order):
        stop, code, weight, total = start, codes[order[start]], 0.0, 0.0
        while stop < len(order) and codes[order[stop]] == code:
            w, outcome = units[order[stop], WEIGHT], units[order[stop], OUTCOME]
            stop, weight, total = stop + 1, weight + w, total + w * (1.0 * (outcome == largest) if classes else outcome)
        mean, place = total / weight, filled
        while place > 0 and x[target[place - 1]] > mean:
            place -= 1
            target[place + stop - start] = target[place]
        for k in range(start, stop):
            target[place + k - start], x[order[k]] = order[k], mean
        levels[int(code)], filled, start = mean, filled + stop - start, stop
