"""Lets tests hand SymPy to the parts that take only trees."""

from symreach.algorithms.falsification.replay.precise import Precise
from symreach.model.parser import Parser
from symreach.model.reader import Reader


def tree_of(formula):
    return Reader((), by_name=True).read(formula, "the test")


class SympyParser(Parser):
    def __init__(self, symbols):
        super().__init__([tree_of(symbol) for symbol in symbols])

    def read(self, expression, place):
        return super().read(tree_of(expression), place)

    def read_condition(self, condition, place):
        return super().read_condition(tree_of(condition), place)


def precise_value(formula, point, bits=200):
    return Precise(bits).value(tree_of(formula), {tree_of(s): x for s, x in point.items()})
