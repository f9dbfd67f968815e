"""Turns an OBD formula, such as `(A*256+B)/10`, into the whole numbers that a board works with."""

import ast
import math
import re
from fractions import Fraction
from typing import TypeAlias

_CONSTANT = -1
_MOST_BYTES = 4
_Linear: TypeAlias = dict[int, Fraction]  # The factor of each byte, and of _CONSTANT.


def parse(text: str) -> dict[str, int]:
    """A is the first byte after the echo of the request, Z the 26th, and AA the 27th."""
    try:
        terms = _linear(ast.parse(text[:200].strip().upper(), mode="eval").body)
    except (SyntaxError, ZeroDivisionError, KeyError, ValueError):
        terms = {}
    constant = terms.pop(_CONSTANT, Fraction(0))
    places = sorted(place for place in terms if terms[place])
    if not 0 < len(places) <= _MOST_BYTES or any(
        terms[place] != terms[places[-1]] * 256 ** (places[-1] - place) or place != places[0] + rank
        for rank, place in enumerate(places)
    ):
        raise ValueError(
            "give a linear formula of one to four neighbouring bytes, high byte first, "
            "such as A*100/255 or (C*256+D)/10"
        )
    factor = terms[places[-1]]
    divide = math.lcm(factor.denominator, constant.denominator)
    return {
        "start": places[0],
        "length": len(places),
        "multiply": int(factor * divide),
        "add": int(constant * divide),
        "divide": divide,
    }


def _linear(node: ast.expr) -> _Linear:
    match node:
        case ast.Constant(value=int() | float() as value):
            return {_CONSTANT: Fraction(str(value))}
        case ast.Name(id=name) if re.fullmatch("[A-Z]{1,2}", name):
            return {(ord(name[0]) - 64) * 26 * (len(name) - 1) + ord(name[-1]) - 65: Fraction(1)}
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _scaled(_linear(operand), Fraction(-1))
        case ast.BinOp(left=left, op=operator, right=right):
            return _combined(_linear(left), operator, _linear(right))
    raise ValueError


def _combined(left: _Linear, operator: ast.operator, right: _Linear) -> _Linear:
    if isinstance(operator, ast.Add | ast.Sub):
        right = _scaled(right, Fraction(-1 if isinstance(operator, ast.Sub) else 1))
        zero = Fraction(0)
        return {place: left.get(place, zero) + right.get(place, zero) for place in left | right}
    if isinstance(operator, ast.Mult) and set(left) == {_CONSTANT}:
        return _scaled(right, left[_CONSTANT])
    if isinstance(operator, ast.Mult | ast.Div) and set(right) == {_CONSTANT}:
        return _scaled(left, right[_CONSTANT] ** (-1 if isinstance(operator, ast.Div) else 1))
    raise ValueError


def _scaled(terms: _Linear, factor: Fraction) -> _Linear:
    return {place: each * factor for place, each in terms.items()}
