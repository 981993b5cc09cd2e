"""References for the sensitivities of claims with dates or early exercise: differences of independent prices."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

import merton_gpu as mg
from merton_gpu.benchmark import books
from merton_gpu.benchmark.books import Case
from merton_gpu.book.columns import SENSITIVITIES
from merton_gpu.model import INPUTS, Input, column_of, moved
from tests.references import contracts, fourier, fourier_claims, one_asset

from .suites import Reference, with_references

_BUMPS = {"sigma": 2e-3, "rate": 1e-3, "dividend": 1e-3}
_OTHER_BUMP = 4e-3

Price = Callable[[Any, mg.Merton, Any], float]


def _differences(price: Price, inputs: list[Input], product: Any, model: mg.Merton, spot: Any) -> Reference:
    """Central ones. The doubt is the change from twice the bump; an input at its limit has neither."""
    values, doubts = np.full((2, len(INPUTS[2])), np.nan)
    for one in inputs:
        bump = _BUMPS.get(one[0], _OTHER_BUMP)
        with suppress(mg.InputError):
            prices = [price(product, moved(model, one, own * bump), spot) for own in (1, -1, 2, -2)]
            near, far = (prices[0] - prices[1]) / (2 * bump), (prices[2] - prices[3]) / (4 * bump)
            values[INPUTS[2].index(one)], doubts[INPUTS[2].index(one)] = near, abs(near - far)
    return values, doubts


def _by_one_input(price: Price, product: Any, model: mg.Merton, spot: Any) -> Reference:
    """A price takes seconds, so each contract is given one input."""
    inputs = [one for one in INPUTS[2] if model.jump_intensity or not one[0].startswith("jump")]
    return _differences(price, [inputs[zlib.crc32(repr(spot).encode()) % len(inputs)]], product, model, spot)


def _on_one_asset(option: mg.Option, model: mg.Merton, spot: Any) -> Reference:
    asset = option.weights.index(1)
    inputs: list[Input] = [("sigma", asset), ("rate", None)]
    return _differences(lambda *case: one_asset.with_doubt(*case)[0][0], inputs, option, model, spot)


def _on_one_asset_with_jumps(option: mg.Option, model: mg.Merton, spot: Any) -> Reference:
    inputs = [one for one in INPUTS[2] if one[1] == option.weights.index(1) and "rho" not in one[0]]
    inputs += ("rate", None), ("jump_intensity", None)
    chosen = inputs[zlib.crc32(repr(spot).encode()) % len(inputs)]
    return _differences(lambda *case: one_asset.with_doubt(*case)[0][0], [chosen], option, model, spot)


_dated = partial(_by_one_input, lambda *case: fourier_claims.dated(*case)[0])
_bermudan = partial(_by_one_input, lambda *case: fourier.bermudan(*case, fourier.Lattice(800, 2.6))[0])

SWEEPS: dict[str, tuple[Callable[[int], list[Case]], Callable[..., Reference]]] = {
    "barriers": (partial(books.barriers, 72), _dated),
    "notes": (partial(books.notes, 24), _dated),
    "term sheets": (partial(contracts.term_sheets, 24), _dated),
    "bermudan": (lambda seed: books.desk(24, seed, "bermudan"), _bermudan),
    "coinciding dates": (partial(contracts.coinciding, 200), _on_one_asset),
    "coinciding dates, with jumps": (
        lambda seed: contracts.with_jumps(contracts.coinciding(200, seed), seed),
        _on_one_asset_with_jumps,
    ),
    "local volatility": (lambda seed: contracts.under_local_vol(contracts.coinciding(80, seed), seed), _on_one_asset),
}


def sweep(name: str, seed: int) -> tuple[list[Case], list[dict[str, float]]]:
    """Under the names of a book's columns, those whose doubt is within a fifth of their allowance."""
    draw, reference = SWEEPS[name]
    cases, names = draw(seed), [f"d_{column_of(one)}" for one in INPUTS[2]]
    assert set(names) == set(SENSITIVITIES[2])
    values, doubts = with_references(f"sensitivities, {name}", cases, reference)
    is_sure = doubts <= 0.2 * np.maximum(0.05 * np.abs(values), 0.03)
    return cases, [{names[k]: own[k] for k in np.flatnonzero(sure)} for own, sure in zip(values, is_sure, strict=True)]
