"""From a panel and a model's formulas to its design."""

import contextlib
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice import limits
from dchoice.data.calendar import times_of
from dchoice.data.choices.answers import as_response
from dchoice.data.choices.copies import copied
from dchoice.data.choices.grid import Grid
from dchoice.data.coding import controls
from dchoice.data.coding.design import Coding, Design, joined, places_among, spread
from dchoice.data.coding.formulas import LEAVES, OFFSET, QUANTITY, READS, SCALE, Formulas
from dchoice.data.coding.indexed import EVERY_ALTERNATIVE, Indexed
from dchoice.data.coding.indicators import read_indicators
from dchoice.data.formula.histories import Histories
from dchoice.data.formula.terms import FormulaState, Terms
from dchoice.data.weights import written_out
from dchoice.errors import DchoiceError, collected_warnings, listing, warn
from dchoice.io.spelling import find
from dchoice.io.values import Label, place_of

# Where a trait stands, and what to do with one that is none.
_PERSONAL = "the formula's second part", "Move it to the first or third part."
_SCALE = "`scale`", "Use a column that describes the whole occasion, such as its survey."
_ORDERED = "an ordered model", "Every level has the same utility, so use a column of the occasion."
_ROWS_AT_ONCE = 2**13

Coded = tuple[Float[np.ndarray, "rows columns"], FormulaState]


def build_design(
    grid: Grid, formulas: Formulas, base: Any = None, coding: Coding | None = None
) -> Design:
    """Code a panel, afresh or as `coding` says."""
    parts, cells = formulas.parts, np.flatnonzero(grid.inside)
    if coding is None:
        _warn_of_lacking(grid, formulas)
    if formulas.has_history:
        grid.require_labels("A term such as lag()")
    has_constants = coding.has_constants if coding else formulas.has_constants(grid.unlabelled)
    evaluated, traits = _coded(grid, formulas, coding)
    for part, (_, memory) in zip(parts, evaluated, strict=True) if coding is None else ():
        memory["attributes"] = [name for name in part.columns if _differs(grid, name, cells)]
    fitted = list(coding.alternatives if coding else grid.alternatives)
    base = coding.base if coding else _base(grid, base, formulas.constants)
    inside = [a for a in fitted if a != (coding.outside if coding else grid.outside)]
    rivals = [label for label in inside if label != base]

    (generic, _), (personal, _), (specific, _), *others = evaluated
    names = [memory["names"] for _, memory in evaluated]
    by_role = dict(zip(formulas.roles, others, strict=True))
    _check_shared(grid, cells, personal, names[1], _PERSONAL)
    for matrix, memory in evaluated if formulas.is_ordered else ():
        _check_shared(grid, cells, matrix, memory["names"], _ORDERED)
    if SCALE in by_role:
        matrix, memory = by_role[SCALE]
        _check_shared(grid, cells, matrix, memory["names"], _SCALE)
        weights = _cell_weights(grid, cells)
        memory.setdefault("sizes", np.sqrt(weights @ matrix**2 / weights.sum()).tolist())
    numeric = LEAVES, OFFSET, QUANTITY, READS
    for k in (3 + formulas.roles.index(role) for role in numeric if role in by_role):
        _check_numbers(parts[k], names[k])
    if formulas.labels:
        _check_numbers(parts[0], names[0])
        names[0] = list(formulas.labels)
    if coding is None:
        of_shocks = controls.labels_for(grid, formulas.endogenous)
    else:
        of_shocks = [coding.labels[k] for k in formulas.controls(coding)]
    # Each term's values, and the alternatives that have a coefficient of their own for it.
    terms: list[tuple[str, Any, list[Any]]] = [
        *[("asc", 1.0, rivals)] * has_constants,
        *((name, generic[:, k], [None]) for k, name in enumerate(names[0])),
        *((name, personal[:, k], rivals) for k, name in enumerate(names[1])),
        *((name, specific[:, k], inside) for k, name in enumerate(names[2])),
        *((name, 0.0, [None]) for name in of_shocks),
    ]
    columns = [(name, label) for name, _, labels in terms for label in labels]
    what, fewer = f"{len(columns):,} coded columns", "Use fewer terms or levels."
    limits.check_memory(what, fewer, grid.available.size, len(terms))
    limits.check_memory(f"The covariance of {what}", fewer, len(columns), len(columns))
    by_person = np.hstack([np.zeros((len(grid.weights), 0)), *(m for m, _ in traits.values())])
    means = grid.weights @ by_person / grid.weights.sum()
    is_sample = coding is None
    coding = coding or Coding(
        alternatives=fitted,
        outside=grid.outside,
        base=base,
        labels=[name if label is None else f"{name}[{label}]" for name, label in columns],
        families=[name for name, _ in columns],
        parts=[memory for _, memory in evaluated],
        shifts={target: memory for target, (_, memory) in traits.items()},
        trait_means=means.tolist(),
        trait_sds=np.sqrt(grid.weights @ (by_person - means) ** 2 / grid.weights.sum()).tolist(),
        response=grid.response,
        available=grid.roles.get("available"),
    )
    terms += [("", column, [None]) for matrix, _ in others for column in matrix.T]
    alternatives = _alternatives(grid, coding)
    place, count = places_among(grid.alternatives, alternatives), len(alternatives)
    x = np.zeros((len(grid.occasions), count, len(terms)))
    rows = cells // len(place) * count + place[cells % len(place)]
    by_row = x.reshape(len(x) * count, -1)
    # A few rows at a time, which stay in the cache while every column is written to them.
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        for k, (_, column, _) in enumerate(terms):
            by_row[rows[some], k] = column[some] if np.ndim(column) else column
    owner = {None: EVERY_ALTERNATIVE} | {label: k for k, label in enumerate(fitted)}
    pairs = [(k, owner[label]) for k, (_, _, labels) in enumerate(terms) for label in labels]
    if QUANTITY in by_role:
        column = pairs[formulas.span(coding, QUANTITY).start][0]
        x[:, place, column] = _quantities(grid, cells, *by_role[QUANTITY])
    answers = as_response(grid, coding.response)
    indicators = None
    if formulas.indicators:
        known = coding.learned.get("levels")
        indicators, levels = read_indicators(grid, formulas.indicators, known)
        coding.learned.setdefault("levels", levels)
    design = Design(
        coding=coding,
        alternatives=alternatives,
        columns=Indexed(x, *np.array(pairs, int).reshape(-1, 2).T),
        available=spread(grid.available, place, count),
        chosen=np.full(len(x), -1) if grid.chosen is None else place[grid.chosen],
        lengths=grid.occasions.lengths,
        traits=by_person,
        weights=grid.weights,
        answers=None if answers is None else spread(answers, place, count),
        times=times_of(grid.occasions),
        indicators=indicators,
    )
    if is_sample and any(design.ties):
        coding.learned["ties"] = list(design.ties)
    if span := formulas.controls(coding):
        code = functools.partial(build_design, formulas=formulas, coding=coding)
        given = design, grid, formulas
        found = controls.estimated(*given) if is_sample else controls.recalled(*given, code)
        x[..., design.columns.sources[span]] = found * design.available[..., None]
    return design


def _coded(
    grid: Grid, formulas: Formulas, coding: Coding | None
) -> tuple[list[Coded], dict[str, Coded]]:
    """The parts and the traits. `center`, `scale` and splines learn from the counted people."""

    def evaluate(source: Grid, memories: Sequence[FormulaState | None]) -> list[Coded]:
        def read(name: str, worded: bool) -> pd.Series:
            return source.by_person(name, "a shift in tastes", worded)

        pairs = zip(formulas.traits.values(), memories[count:], strict=True)
        parts, people = _coded_parts(source, formulas, memories[:count]), len(source.weights)
        return parts + [Terms(text).evaluate(read, people, source.who, k) for text, k in pairs]

    count = len(formulas.parts)
    afresh = [None] * (count + len(formulas.traits))
    known = coding and [*coding.parts, *(coding.shifts[target] for target in formulas.traits)]
    coded = evaluate(grid, known or afresh)
    if coding is None and any(k.get("transforms", {}).get("pairs") for _, k in coded):
        members = written_out(weights := grid.given_weights)
        if members is not None and (len(members) > len(weights) or not weights.all()):
            # A spline must reach to those of weight zero too, or else it stays as it is.
            with collected_warnings(), contextlib.suppress(DchoiceError):
                learned = evaluate(copied(grid, members[weights[members] > 0]), afresh)
                states = ({"transforms": k.get("transforms", {})} for _, k in learned)
                memories = [k | state for (_, k), state in zip(coded, states, strict=True)]
                coded = evaluate(grid, memories)
    return coded[:count], dict(zip(formulas.traits, coded[count:], strict=True))


def _cell_weights(grid: Grid, cells: Int[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
    return grid.given_weights[grid.occasions.person[cells // len(grid.alternatives)]]


def _coded_parts(
    grid: Grid, formulas: Formulas, memories: Sequence[FormulaState | None]
) -> list[Coded]:
    """Each part's columns on the cells that have a product, and its memory."""
    cells, parts = np.flatnonzero(grid.inside), formulas.parts
    rivals = len(grid.alternatives) - 1
    copies = {0: 1, 1: rivals, 2: rivals} if memories[0] is None else {}

    def evaluate(source: Grid, histories: Histories, blank: float = 0) -> list[Coded]:
        return [
            terms.evaluate(
                functools.partial(formulas.read, source, cells, blank=blank),
                len(cells),
                lambda row: grid.where(cells[row]),
                memories[place],
                histories.functions,
                copies=copies.get(place, 0),
            )
            for place, terms in enumerate(parts)
        ]

    before = Histories(grid.origin or grid, cells)
    if grid.origin is not None and re.search("mundlak|chamberlain", str([k.text for k in parts])):
        evaluate(grid.origin, before)
    coded = evaluate(grid, Histories(grid, cells, before.traits, is_strict=memories[0] is None))
    blanks = {name: grid.at(name, cells).isna().to_numpy() for name in sorted(formulas.guarded)}
    if grid.origin is None and any(map(np.any, blanks.values())):
        pairs = zip(coded, evaluate(grid, Histories(grid, cells), np.pi), strict=True)
        is_read = np.hstack([first != second for (first, _), (second, _) in pairs]).any(axis=1)
        if is_read.any():
            name = max(
                blanks, key=lambda name: ((blanks[name] & is_read).sum(), blanks[name].any())
            )
            row = int(np.argmax(blanks[name] * (1 + is_read)))
            raise DchoiceError(
                f"Column {name!r} is missing for {grid.where(cells[row])}, and the formula reads "
                "it there. Fill it in, or change the condition of `where`."
            )
    return coded


def _quantities(
    grid: Grid, cells: Int[np.ndarray, " cells"], matrix: np.ndarray, memory: FormulaState
) -> Float[np.ndarray, "occasions alternatives"]:
    """What a purchase adds to a stock: where none is given, the person's usual quantity.

    A brand that a scenario withdraws keeps its own, since its past purchases stay.
    """
    given, name = matrix[:, 0], memory["names"][0]
    if (given < 0).any():
        raise DchoiceError(
            f"Column {name!r} holds {given.min():g} for {grid.where(cells[given.argmin()])}, and a "
            "quantity cannot be negative. Net returns off first."
        )
    if "usual" not in memory and not given.any():
        raise DchoiceError(f"Column {name!r} has no positive quantity. Name another, or none.")
    weights = _cell_weights(grid, cells)
    usual = memory.setdefault("usual", float(weights @ given / (weights @ (given > 0) or 1)))
    withdrawn = np.flatnonzero(~grid.available)
    every = np.zeros(grid.available.shape)
    every.flat[cells] = given
    every.flat[withdrawn] = pd.to_numeric(grid.at(name.strip("`"), withdrawn), errors="coerce")
    is_given, person = every > 0, grid.occasions.person
    totals, counts = (np.bincount(person, k.sum(axis=1, where=is_given)) for k in (every, is_given))
    personal = np.where(counts > 0, totals / np.maximum(counts, 1), usual)
    is_brand = np.array([label != grid.outside for label in grid.alternatives])
    return np.where(is_given, every, personal[person, None]) * is_brand


def _check_numbers(terms: Terms, names: list[str]) -> None:
    if len(names) != len(terms.terms) or any(name.endswith("]") for name in names):
        raise DchoiceError(
            f"{listing(name for name in names if name.endswith(']')) or terms.text} is text or has "
            "several columns, where one number is needed. Compare it, as in (size == 'large'); "
            "for a term's `reads`, add such a column with `panel.assign`."
        )


def _warn_of_lacking(grid: Grid, formulas: Formulas) -> None:
    for name in formulas.variables:
        if (stem := find(name, grid.lacking)) is None:
            continue
        users, headers = formulas.owners(name) or grid.alternatives, grid.lacking[stem]
        offered = (grid.alternatives[k] for k in np.flatnonzero(grid.inside.any(axis=0)))
        if absent := [k for k in offered if k in headers and find(k, users) is not None]:
            warn(
                f"The table has no column {listing(headers[k] for k in absent)}, so {stem!r} is "
                f"zero for {listing(absent)} (if a category, at its first level). If that is not "
                "meant, check the headers."
            )


def _differs(grid: Grid, name: str, cells: Int[np.ndarray, " cells"]) -> bool:
    """Whether a variable differs between the alternatives of any occasion."""
    # The first rows usually settle it.
    for some in (cells[:_ROWS_AT_ONCE], cells):
        column, occasion = grid.at(name, some).to_numpy(), some // len(grid.alternatives)
        if ((column[1:] != column[:-1]) & (np.diff(occasion) == 0)).any():
            return True
    return False


def _base(grid: Grid, base: Any, constants: str) -> Label | None:
    if constants != "relative" and grid.outside is None:
        if base is not None:
            raise DchoiceError("Under this rule no alternative is the base. Leave `base` out.")
        return None
    if base is None:
        return grid.alternatives[0] if grid.outside is None else grid.outside
    label = grid.alternatives[place_of("`base` alternative", base, grid.alternatives)]
    if grid.outside is not None and label != grid.outside:
        raise DchoiceError(
            f"The outside option {grid.outside!r} has utility zero, so it is the base and "
            f"{base!r} cannot be. Leave `base` out."
        )
    return label


def _alternatives(grid: Grid, coding: Coding) -> list[Label]:
    """The fitted alternatives, and any new ones that the panel may have."""
    if grid.outside is not None and str(grid.outside) != str(coding.outside):
        raise DchoiceError(f"The fit has no outside option {grid.outside!r}. Leave `outside` out.")
    if coding.outside is not None and grid.outside is None:
        raise DchoiceError(
            f"The fit has an outside option. Build this panel with outside={coding.outside!r} too."
        )
    alternatives = joined(coding.alternatives, grid.alternatives)
    if (new := alternatives[len(coding.alternatives) :]) and coding.labels != coding.families:
        raise DchoiceError(
            f"The fit has no coefficients for the alternative {listing(new)}; it knows "
            f"{listing(coding.alternatives)}. Only a model without constants or other "
            "alternative-specific coefficients can predict a new alternative; `fit.shares` takes "
            "a frame of products and the new one's constant."
        )
    return alternatives


def _check_shared(
    grid: Grid,
    cells: Int[np.ndarray, " cells"],
    matrix: Float[np.ndarray, "cells columns"],
    names: list[str],
    words: tuple[str, str],
) -> None:
    same_occasion = np.diff(cells // len(grid.alternatives)) == 0
    differs = ~np.isclose(matrix[1:], matrix[:-1], rtol=1e-9, atol=0) & same_occasion[:, None]
    if differs.any():
        row, term = np.argwhere(differs)[0]
        raise DchoiceError(
            f"{names[term]!r} stands in {words[0]}, which is for traits of the person or occasion, "
            f"but it differs across alternatives for {grid.where(cells[row + 1])}. {words[1]}"
        )
