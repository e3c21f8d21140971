"""One part of a formula, such as "log(price) + C(size)", evaluated on columns by formulaic."""

import copy
import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term
from jaxtyping import Bool, Float
from scipy import special

from dchoice import limits
from dchoice.data.formula import sizes
from dchoice.data.formula.expressions import (
    HISTORIES,
    NUMPY_FUNCTIONS,
    QUOTED,
    Use,
    check_length,
    uses_in,
)
from dchoice.data.formula.truths import in_numbers
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.numerals import look_like_numbers
from dchoice.io.spelling import fold

# What a formula learned from the estimation sample (category levels, the centre of `center`, the
# knots of `bs`, the variables that are 0 or 1), as plain data, so that new data is coded alike.
FormulaState = dict[str, Any]


def split_parts(formula: str) -> list[str]:
    """Cut a formula at each `|` that stands outside brackets and quotes."""
    if not isinstance(formula, str):
        raise DchoiceError(f"A formula is text such as 'price + feat | income', not {formula!r}.")
    check_length(formula)
    parts, depth = [""], 0
    for token in re.findall(r"""`[^`]*`?|'[^']*'?|"[^"]*"?|.""", formula, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and token == "|":
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def plain(label: str) -> str:
    """A label without its spacing and quoting, for comparison."""
    return "".join(str(label).replace("`", "").split())


def matching(name: str, labels: list[str], families: list[str]) -> list[int]:
    """The columns that a name stands for: one label, or a family such as "asc"."""
    # A category or a spline stands for all of its columns: "size" for "size[T.large]".
    stems = [re.sub(r"^([^\[]*)\[(?:(?!\]:).)*\]$", r"\1", family) for family in families]
    for names in (labels, families, stems):
        if columns := [k for k, known in enumerate(names) if plain(known) == plain(name)]:
            return columns
    return []


class FormulaTerm(NamedTuple):
    """A product of factors, such as `log(price):feat`; a constant has none."""

    factors: tuple[str, ...] = ()
    variables: frozenset[str] = frozenset()
    # Whether any factor is more than a column's name, and what those compare or round.
    has_functions: bool = False
    jumps: frozenset[str] = frozenset()
    # Whether a number multiplies it, as in `2:price`.
    is_scaled: bool = False

    def match(self, column: str) -> re.Match[str] | None:
        """If a coded column is of this term: each factor's suffix, such as `[T.large]`."""
        pattern = ":".join(re.escape(factor) + r"(\[.*?\])?" for factor in self.factors)
        return re.fullmatch(pattern, column, re.DOTALL)

    @property
    def has_history(self) -> bool:
        """Whether it looks along a person's occasions."""
        return any(re.search(rf"\b({'|'.join(HISTORIES)})\(", factor) for factor in self.factors)


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    """Formulaic would count the brackets in a quoted label, so it gets them as escapes."""

    def escaped(match: re.Match[str]) -> str:
        if match[1] is not None:
            return match[0]
        return re.sub(r"""[][(){}`]|\\['"]""", lambda k: f"\\x{ord(k[0][-1]):02x}", match[0])

    return sizes.parsed(QUOTED.sub(escaped, text))


class Terms:
    """A parsed and checked list of terms. `columns` says of each whether it is read as labels."""

    def __init__(self, text: str) -> None:
        self.text = text
        try:
            parsed = _parsed(text or "1")
        except DchoiceError:
            raise
        except Exception as error:  # Formulaic lets many kinds escape.
            reason = str(error).partition("\n")[0]
            raise DchoiceError(f"Cannot read the formula {text!r}: {reason}") from None
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise DchoiceError(
                f"The formula {text!r} must list explanatory terms only: drop the `~` and what "
                "stands before it."
            )
        terms = [term for term in parsed if term != "1"]
        self.has_constant = len(terms) < len(parsed)
        self.is_empty = not terms
        # Coded as if with a constant, so that a category always loses its first level.
        self._formula = formulaic.SimpleFormula([*_parsed("1"), *terms])
        self.uses: list[Use] = []
        # By factor, the code that it is evaluated as, if that is not its own.
        self._codes: dict[str, str] = {}
        self.terms = [self._read(term.factors) for term in terms]
        self._has_code = any(term.has_functions or term.is_scaled for term in self.terms)
        worded = {use.column for use in self.uses if use.as_labels}
        self.columns = {use.column: use.column in worded for use in self.uses if use.column}

    def _read(self, factors: Sequence[Factor]) -> FormulaTerm:
        named = [k.expr for k in factors if k.eval_method is not Factor.EvalMethod.LITERAL]
        code = [k.expr for k in factors if k.eval_method is Factor.EvalMethod.PYTHON]
        uses = [use for k in named for use in (uses_in(k) if k in code else [Use(k)])]
        self.uses += uses
        self._codes |= {k: in_numbers(k) for k in code if in_numbers(k) != k}
        variables = frozenset(use.column for use in uses if use.column)
        jumps = frozenset(use.column for use in uses if use.jumps)
        return FormulaTerm(tuple(named), variables, bool(code), jumps, len(named) < len(factors))

    def owner(self, column: str) -> FormulaTerm:
        """The term that a coded column, such as `size[T.large]:feat`, comes from."""
        # For full rank, an interaction may also have columns that leave out some categories.
        parts = (
            term._replace(factors=factors)
            for term in self.terms
            for count in range(1, len(term.factors))
            for factors in itertools.combinations(term.factors, count)
        )
        owners = [term for term in (*self.terms, *parts) if term.match(column)]
        return max(owners, key=lambda term: len(term.factors), default=FormulaTerm((column,)))

    def replaced(self, factors: Mapping[str, str]) -> "Terms":
        """The same terms, with other code in the place of some factors."""

        def replace(factor: Factor) -> Factor:
            code = factors.get(factor.expr)
            return factor if code is None else Factor(code, eval_method="python")

        other = copy.copy(self)
        terms = (Term(map(replace, term.factors)) for term in self._formula)
        other._formula, other._has_code = formulaic.SimpleFormula(terms), True
        return other

    def evaluate(
        self,
        read: Callable[[str, bool], pd.Series],
        rows: int,
        where: values.Where,
        memory: FormulaState | None = None,
        histories: Mapping[str, Callable] | None = None,
        copies: int = 0,
    ) -> tuple[Float[np.ndarray, "rows columns"], FormulaState]:
        """The design matrix, without a constant, and its memory; `memory["names"]` heads it.

        A memory without names is another formula's, of which these terms are pieces. In a
        choice model's utility, each column has so many `copies` with a coefficient.
        """
        if self.is_empty:
            return np.zeros((rows, 0)), {"names": []}
        levels = memory["levels"] if memory else {}
        frame = pd.DataFrame(index=range(rows))
        for name, as_labels in self.columns.items():
            is_category = as_labels or name in levels
            frame[name] = values.variable(read(name, is_category), name, where, is_category)
            if not (as_labels or memory or frame[name].dtype == float):
                _warn_if_numeric(frame[name], name)
            _check_levels(frame[name], name, as_labels, levels, where)
        names = [term.factors[0] for term in self.terms if len(term.factors) == 1]
        is_plain = len(names) == len(self.terms) and not self._has_code and not levels
        if is_plain and (frame.dtypes == np.float64).all():
            # Plain numbers need no coding, which would take as long as a small fit.
            matrix, transforms, encoders = frame[names].to_numpy(), {}, {}
        else:
            matrix, spec = self._coded(frame, memory, histories, copies)
            names, transforms = (
                list(map(self._written, spec.column_names[1:])),
                spec.transform_state,
            )
            encoders = {self._written(term): state for term, state in spec.encoder_state.items()}
        if memory and names != memory.get("names", names):
            raise DchoiceError(
                f"On this data the formula {self.text!r} gives {listing(names)}, but the fit has "
                f"{listing(memory['names'])}. Give the columns the types they had in estimation; "
                "`numbers=` reads labels as numbers."
            )
        if memory and "names" not in memory:
            return matrix, {"names": names}
        if not np.isfinite(matrix).all():
            row, term = np.argwhere(~np.isfinite(matrix))[0]
            raise DchoiceError(
                f"The term {names[term]!r} is not finite for {where(int(row))}. Check for the "
                "log of a value that is not positive, or a division by zero."
            )
        if memory:
            return matrix, memory
        numeric = frame.select_dtypes(float).items()
        states = {term: state for term, (_, state) in encoders.items() if "categories" in state}
        return matrix, {
            "names": names,
            "flags": [name for name, column in numeric if np.isin(column, (0, 1)).all()],
            "transforms": _encode(transforms),
            "levels": {term: _encode(list(state["categories"])) for term, state in states.items()},
        }

    def _written(self, name: str) -> str:
        """A coded column's name, with its factors as the formula has them."""
        for factor, code in self._codes.items():
            name = f":{name}".replace(f":{code}", f":{factor}")[1:]
        return name

    def _coded(
        self,
        frame: pd.DataFrame,
        memory: FormulaState | None,
        histories: Mapping[str, Callable] | None,
        copies: int,
    ) -> tuple[Float[np.ndarray, "rows columns"], formulaic.ModelSpec]:
        levels = memory["levels"] if memory else {}
        transforms = _decode(memory["transforms"]) if memory else {}
        spec = formulaic.ModelSpec(
            self.replaced(self._codes)._formula if self._codes else self._formula,
            na_action="ignore",
            output="numpy",
            transform_state={in_numbers(call): state for call, state in transforms.items()},
            encoder_state={
                self._codes.get(term, term): (Factor.Kind.CATEGORICAL, {"categories": categories})
                for term, categories in levels.items()
            },
        )
        context = {name: getattr(np, name) for name in NUMPY_FUNCTIONS} | {"boxcox": special.boxcox}
        context |= dict.fromkeys((*HISTORIES, "only"), _without_history) | dict(histories or {})
        with np.errstate(all="ignore"):
            try:
                for factor in {factor for term in self.terms for factor in term.factors}:
                    _check_categories(
                        self._codes.get(factor, factor), frame, context, levels.get(factor)
                    )
                coded = sizes.Materializer(frame, context, copies).get_model_matrix(spec)
                matrix = np.asarray(coded, dtype=float)[:, 1:]
            except Exception as error:
                if isinstance(cause := error.__cause__ or error, DchoiceError):
                    error = cause
                raise DchoiceError(f"Cannot evaluate the formula {self.text!r}: {error}") from None
        return matrix, coded.model_spec


def masked(value: Any, kept: Bool[np.ndarray, " rows"]) -> Any:
    """A factor whose columns are zero but on some rows. A category has the levels of those."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    column = getattr(value, "__wrapped__", value)
    is_category = metadata and metadata.kind is Factor.Kind.CATEGORICAL
    if not is_category and np.asarray(column).dtype.kind in "biuf":
        return np.where(kept, np.asarray(column, float), 0.0)
    labels = pd.Series(column).astype("category").where(kept).cat.remove_unused_categories()
    return FactorValues(labels, metadata=metadata) if metadata else labels


def _without_history(*_: Any, **__: Any) -> None:
    names = listing((*HISTORIES, "only"))
    raise DchoiceError(f"{names} work in a choice model's own formula only.")


def _warn_if_numeric(column: pd.Series, name: str) -> None:
    if look_like_numbers(levels := list(column.unique())):
        warn(
            f"Column {name!r} is taken as categories, but its labels look like numbers "
            f"({listing(levels, 3)}). To get one coefficient, build the panel with "
            f"numbers=[{name!r}]; to keep the categories, write C({name})."
        )


def _check_categories(factor: str, frame: pd.DataFrame, context: dict, known: list | None) -> None:
    """Refuse a value of `C(...)` that is none of its levels; formulaic would code it as zeros."""
    function = factor.partition("(")[0]
    is_listed = known is not None or (function == "C" and "levels" in factor)
    if factor in frame or function not in ("C", "only") or not is_listed:
        return
    strays: list[Any] = []

    def record(data: Any, *arguments: Any, levels: Any = None, **_: Any) -> np.ndarray:
        if function == "only":
            data = pd.Series(np.asarray(context["only"](data, *arguments), object)).dropna()
        strays.extend(set(pd.unique(np.asarray(data))) - set(known or levels or np.asarray(data)))
        return np.zeros(len(frame))

    spec = formulaic.ModelSpec(formulaic.SimpleFormula(k for k in _parsed(factor) if k != "1"))
    sizes.Materializer(frame, context | {function: record}, 0).get_model_matrix(spec)
    if strays:
        raise ValueError(
            f"{factor} has the value {listing(strays)}, which is not among its levels."
        )


def _check_levels(
    column: pd.Series, name: str, as_labels: bool, levels: FormulaState, where: values.Where
) -> None:
    if column.dtype == float and not as_labels:
        return
    if column.nunique() > limits.LEVELS:
        raise DchoiceError(
            f"Column {name!r} would be a category with {column.nunique():,} levels, above the "
            f"limit of {limits.LEVELS}. If it is an identifier, take it out of the formula."
        )
    values.warn_of_lookalikes(column.unique(), name)
    known = levels.get(name, levels.get(f"C({name})"))
    if known is not None and not column.isin(known).all():
        row = int(np.argmin(column.isin(known).to_numpy()))
        raise DchoiceError(
            f"Column {name!r} holds {str(column[row])!r} for {where(row)}, a level that the fit "
            f"never saw. It knows {listing(known)}."
        )


def _encode(value: Any) -> Any:
    """Formulaic's state as JSON data, which has neither arrays nor integer keys."""
    if isinstance(value, dict):
        return {"pairs": [[key, _encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.ndim:
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])
    return {key: _decode(item) for key, item in value["pairs"]}


def is_factor_of(factor: str, name: str) -> bool:
    """Whether a factor with levels is this column: as it stands, in `C()` or in `only()`."""
    text, column = fold(plain(factor)).removeprefix("only("), fold(plain(name))
    return text == column or text.startswith((f"c({column})", f"c({column},", f"{column},"))
