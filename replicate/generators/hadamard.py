"""Hadamard matrices, by Sylvester's doubling, both of Paley's constructions, and Kronecker products of those."""

import itertools
import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Integers

Signs = NDArray[np.int8]
_LARGEST_KEPT = 256  # a study asks for the same small matrix in every run
_SYLVESTER = np.array([[1, 1], [1, -1]], dtype=np.int8)


def _prime_power(number: int) -> tuple[int, int] | None:
    if number < 2:
        return None
    prime = next((divisor for divisor in range(2, math.isqrt(number) + 1) if number % divisor == 0), number)
    power = round(math.log(number, prime))
    return (prime, power) if prime**power == number else None


@cache
def _recipe(order: int) -> tuple[str, int] | None:
    if order <= 2:
        return "small", order
    if order % 4:
        return None
    for factor in (2, *range(4, math.isqrt(order) + 1, 4)):
        if order % factor == 0 and _recipe(factor) and _recipe(order // factor):
            return "kronecker", factor
    if _prime_power(order - 1):
        return "paley_1", order - 1
    if order % 8 == 4 and _prime_power(order // 2 - 1):
        return "paley_2", order // 2 - 1
    return None


def can_build(order: int) -> bool:
    return _recipe(order) is not None


def smallest_order_above(count: int) -> int:
    return next(order for order in itertools.count(count + 1) if can_build(order))


def _powers_of_primitive_element(prime: int, power: int) -> list[int]:
    """The nonzero elements of GF(prime^power) as 1, x, x^2, ..., each a number whose digits are its coefficients."""
    places = [prime**place for place in range(power)]
    for reduction in itertools.product(range(1, prime), *[range(prime)] * (power - 1)):
        # Try x^power = reduction. It makes a field with x primitive if x first returns to 1 after all the elements.
        digits, elements = [1] + [0] * (power - 1), [1]
        while True:
            digits = [(low + digits[-1] * term) % prime for low, term in zip([0, *digits[:-1]], reduction, strict=True)]
            element = sum(digit * place for digit, place in zip(digits, places, strict=True))
            if element == 1:
                break
            elements.append(element)
        if len(elements) == prime**power - 1:
            return elements
    raise AssertionError("every finite field has a primitive element")


def _jacobsthal(size: int) -> Signs:
    """The quadratic character of every difference in the field of `size` elements."""
    factors = _prime_power(size)
    assert factors is not None
    prime, power = factors
    elements = _powers_of_primitive_element(prime, power)
    character = np.zeros(size, dtype=np.int8)
    character[elements[0::2]], character[elements[1::2]] = 1, -1
    places: Integers = prime ** np.arange(power)
    digits = np.arange(size)[:, None] // places % prime
    return np.stack([character[(row - digits) % prime @ places] for row in digits])


def _bordered(core: Signs, left: int) -> Signs:
    matrix = np.pad(core, ((1, 0), (1, 0)), constant_values=1)
    matrix[:, 0] = left
    matrix[0, 0] = 0
    return matrix


def _kronecker(first: Signs, second: Signs) -> Signs:
    return np.kron(first, second).astype(np.int8, copy=False)


def hadamard(order: int) -> Signs:
    """A matrix of 1 and -1 with orthogonal rows, whose first row and first column are all 1."""
    return _kept(order).copy() if order <= _LARGEST_KEPT else _built(order)


@cache
def _kept(order: int) -> Signs:
    return _built(order)


def _built(order: int) -> Signs:
    match _recipe(order):
        case "small", _:
            matrix = _SYLVESTER[:order, :order]
        case "kronecker", factor:
            matrix = _kronecker(hadamard(factor), hadamard(order // factor))
        case "paley_1", size:
            matrix = _bordered(_jacobsthal(size), -1) + np.eye(order, dtype=np.int8)
        case "paley_2", size:
            diagonal = _kronecker(np.eye(size + 1, dtype=np.int8), np.array([[1, -1], [-1, -1]], dtype=np.int8))
            matrix = _kronecker(_bordered(_jacobsthal(size), 1), _SYLVESTER) + diagonal
        case _:
            raise ValueError(f"no construction for order {order}")
    matrix = matrix * matrix[:1]
    return matrix * matrix[:, :1]
