"""Every quantity of docs/analysis.md by brute force: draw tastes and shocks, take the best, count.

Nothing here comes from the package, and no choice probability is ever written down. Each person of
one small panel has many copies. A copy is conditioned on a choice by keeping it only if it makes
that choice. Slopes are finite changes on common random numbers, and errors are the spread between
independent runs.

A new part is a row of `TERMS`, `DISTRIBUTIONS`, `SHOCKS`, `MEMORIES` or `FIRST_STATES`. Arrays run
over people, then alternatives or coefficients, then copies. The outside option is last.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

BRANDS, SIZES = ["a", "b", "c"], ["large", "medium", "small"]
ALTERNATIVES = [*BRANDS, "none"]
PEOPLE, TRIPS, COPIES, RUNS = 16, 4, 1024, 32
INSIDE = np.array([1, 1, 1, 0], np.float32)[:, None]

# Central differences over these steps move utility by about 0.15 each way. They miss a slope by
# the square of that over six, times a curvature that nests can raise to about two.
PRICE_STEP, LOG_PRICE_STEP, INCOME_STEP = 0.12, 0.08, 0.25
STEP_BIAS = 0.01

PROMOTED, PROMOTED_TRIP, PRICE_CUT = "b", 2, 0.6
DEARER, PRICE_RISE, DROPPED = "a", 1.3, "b"
QUANTILES = (0.1, 0.5, 0.9)

# The panel ---------------------------------------------------------------------------------------


def _made_up():
    """Columns by trip, person and alternative; traits, weights and choices to go with them."""
    rng = np.random.default_rng(0)
    shape = TRIPS, PEOPLE, len(ALTERNATIVES)
    income = rng.normal(0.6, 0.8, (PEOPLE, 1))
    offered = rng.random(shape) < [1, 1, 0.75, 1]
    price = rng.uniform(0.8, 2, shape) + np.array([0.3, 0, -0.1, 0])
    feat, size = rng.binomial(1, 0.35, shape), rng.choice(SIZES, shape)
    # The choices need only be plausible under every model, so that some copies make them.
    appeal = (1.8 - price + feat - (size == "small") + income * [0.7, -0.4, 0, 0]) * INSIDE.T
    appeal += 0.5 * rng.gumbel(size=shape[1:]) + 0.6 * rng.gumbel(size=shape)
    return {
        "price": price,
        "feat": feat,
        "size": size,
        "ads": rng.poisson(0.7, shape) * offered,
        "income": income,
        "kids": rng.integers(4, size=(PEOPLE, 1)),
        # Weights go with income, so that a mean which forgets them is visibly off.
        "weight": np.exp(0.6 * income) * rng.uniform(0.5, 1.5, (PEOPLE, 1)),
        "offered": offered,
        "happened": np.arange(TRIPS)[:, None] < TRIPS - (np.arange(PEOPLE) % 4 == 3),
        "choice": np.where(offered, appeal, -np.inf).argmax(axis=-1),
    }


DATA = _made_up()
CHOSEN = DATA["choice"][..., None, None] == np.arange(len(ALTERNATIVES))[:, None]


def table():
    """The panel as a long table, with a row for each brand on offer."""
    shape = DATA["offered"].shape
    cells = trip, person, brand = np.nonzero(DATA["offered"] & DATA["happened"][..., None])
    names = ["price", "feat", "size", "ads", "income", "kids", "weight"]
    rows = pd.DataFrame({name: np.broadcast_to(DATA[name], shape)[cells] for name in names})
    rows = rows.assign(id=person, trip=trip, brand=np.array(ALTERNATIVES)[brand])
    return rows.assign(chosen=CHOSEN[..., 0][cells])[rows.brand != "none"]


def _lagged(data, name):
    """The value when last on offer, and at the start the first one."""
    result, last = [], np.nan
    for values, offered in zip(data[name], data["offered"], strict=True):
        result.append(np.where(np.isnan(last), values, last))
        last = np.where(offered, values, last)
    return np.array(result)


def _is(alternative):
    return np.array(ALTERNATIVES) == alternative


TERMS = {
    **{f"asc[{b}]": lambda d, b=b: _is(b) for b in BRANDS},
    **{f"income[{b}]": lambda d, b=b: d["income"] * _is(b) for b in BRANDS},
    **{f"size[T.{s}]": lambda d, s=s: d["size"] == s for s in SIZES[1:]},
    "price": lambda d: d["price"],
    "log(price)": lambda d: np.log(d["price"]),
    "lag(price)": lambda d: _lagged(d, "price"),
    "feat": lambda d: d["feat"],
    "price:feat": lambda d: d["price"] * d["feat"],
}

# Tastes ------------------------------------------------------------------------------------------


def _triangle(z):
    return np.sign(z) * (1 - np.sqrt(2 * ndtr(-np.abs(z))))


DISTRIBUTIONS = {
    "normal": lambda mean, sd, z: mean + sd * z,
    "lognormal": lambda mean, sd, z: np.exp(mean + sd * z),
    "-lognormal": lambda mean, sd, z: -np.exp(mean + sd * z),
    "censored": lambda mean, sd, z: np.maximum(mean + sd * z, 0),
    "-censored": lambda mean, sd, z: np.minimum(mean + sd * z, 0),
    "uniform": lambda mean, sd, z: mean + 3**0.5 * sd * (2 * ndtr(z) - 1),
    "triangular": lambda mean, sd, z: mean + 6**0.5 * sd * _triangle(z),
    "zero-triangular": lambda mean, sd, z: mean * (1 + _triangle(z)),
    "bounded(-1, 0)": lambda mean, sd, z: -1 / (1 + np.exp(mean + sd * z)),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Truth:
    """A model. The labels of `params` say which terms, shifts, covariances and classes it has.

    Attributes:
        random: The distribution of each random coefficient.
        money_space: Whether the coefficients other than `price` are money values.
        shocks, memories, first_state: Rows of the tables of those names.
        settings: What is no parameter: `nests`, the `outer` one of each, an `offset` by trip, and a
            plan's `horizon`, `discount` and `updates`.
    """

    params: dict
    random: dict = dataclasses.field(default_factory=dict)
    money_space: bool = False
    shocks: tuple = ("gumbel",)
    memories: tuple = ()
    first_state: str = "zero"
    settings: dict = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def classes(self):
        """The names of the classes or components; none if there is only one."""
        names = (f"{word}{k}" for word in ("class", "component") for k in range(1, 9))
        return [name for name in names if any(f"[{name}]" in label for label in self.params)]

    @functools.cached_property
    def terms(self):
        return [label for label in TERMS if self.has(label)]

    @functools.cached_property
    def coefficients(self):
        return self.terms + ["loyalty"] * self.has("loyalty")

    def has(self, label):
        return label in self.params or any(f"{label}[{c}]" in self.params for c in self.classes)

    def by_brand(self, label):
        """A column of each alternative's parameter, where `label` has a place for its name."""
        return np.float32([[self.params.get(label.format(a), 0)] for a in ALTERNATIVES])


class Luck:
    """Random numbers by name: each is drawn when first asked for, and is the same ever after."""

    def __init__(self, rng, drawn=()):
        self.rng, self.drawn = rng, dict(drawn)

    def __call__(self, law, name, rows=1):
        if (law, name) not in self.drawn:
            shape = PEOPLE, rows, COPIES
            if law == "normal":
                values = self.rng.standard_normal(shape, np.float32)
            else:
                values = np.maximum(self.rng.random(shape, np.float32), 1e-9)
            self.drawn[law, name] = -np.log(-np.log(values)) if law == "gumbel" else values
        return self.drawn[law, name]


class Crowd:
    """The copies of every person, each with its class and its tastes."""

    def __init__(self, truth, luck, data=DATA, kind=None):
        self.truth, self.luck = truth, luck
        self.traits = {name: data[name][..., None] for name in ("income", "kids")}
        self.kind = np.zeros((PEOPLE, 1, COPIES), int) if kind is None else kind
        if truth.classes and kind is None:
            pulls = [self._shifted(f"membership[{name}]") for name in truth.classes]
            noise = luck("gumbel", "class", len(pulls))
            self.kind = (np.concatenate(pulls, axis=1) + noise).argmax(axis=1, keepdims=True)
        self.tastes = {label: self._taste(label) for label in truth.coefficients}
        self.weights = dict(self.tastes)
        self.power = self._taste("power") if truth.has("power") else None
        if truth.money_space:
            others = set(self.tastes) - {"price"}
            self.weights |= {label: -self.tastes["price"] * self.tastes[label] for label in others}
        self.stacked = np.concatenate([self.weights[label] for label in truth.terms], axis=1)

    def param(self, label, default=0.0):
        """A parameter, or each copy's if classes differ in it."""
        params = self.truth.params
        if label in params or not self.truth.has(label):
            return params.get(label, default)
        return np.float32([params[f"{label}[{name}]"] for name in self.truth.classes])[self.kind]

    def _shifted(self, label):
        moves = (self.param(f"{label}:{name}") * trait for name, trait in self.traits.items())
        return self.param(label) + sum(moves).astype(np.float32)

    def _taste(self, label):
        value = self._shifted(label)
        if label in self.truth.random:
            value = DISTRIBUTIONS[self.truth.random[label]](value, *self._spread(label))
        return np.broadcast_to(value.astype(np.float32), self.kind.shape)

    def _spread(self, label):
        """The sd of a taste's index, and its standard normal."""
        names = list(self.truth.random)
        normals, k = self.luck("normal", "tastes", len(names)), names.index(label)
        if self.truth.has(f"loading[{label},1]"):
            common, own = self.param(f"loading[{label},1]"), self.param(f"unique_sd[{label}]")
            sd = (common**2 + own**2) ** 0.5
            return sd, (common * self.luck("normal", "factor") + own * normals[:, [k]]) / sd
        halves = np.float32([[self.param(f"corr[{a},{b}]") for a in names] for b in names])
        root = np.linalg.cholesky(halves + halves.T + np.eye(len(names), dtype=np.float32))
        return self.param(f"sd[{label}]"), root[[k]] @ normals


# Shocks: from what was kept on the last trip, what to keep and what to add to utility ------------


def _gumbel(crowd, luck, last):
    return None, luck("gumbel", "shock", len(ALTERNATIVES)) - np.euler_gamma


def _together(shocks, index, luck, name):
    """Gumbels that share the log of a positive stable variable (Kanter 1975; Cardell 1997)."""
    angle = 3.141592 * luck("uniform", name)
    shared = index * np.log(np.sin(index * angle)) - np.log(np.sin(angle))
    shared += (1 - index) * (np.log(np.sin((1 - index) * angle)) + luck("gumbel", name))
    return index * shocks + shared


def _nested(crowd, luck, last):
    """Inner nests come first."""
    shocks, settings = luck("gumbel", "shock", len(ALTERNATIVES)).copy(), crowd.truth.settings
    for name, members in settings["nests"].items():
        outer = crowd.param(f"nest_scale[{settings.get('outer', {}).get(name)}]", 1.0)
        places = [ALTERNATIVES.index(member) for member in members]
        index = outer / crowd.param(f"nest_scale[{name}]")
        shocks[:, places] = _together(shocks[:, places], index, luck, name)
    return None, shocks - np.euler_gamma


def _crossed(crowd, luck, last):
    """The best of an alternative's copies, of which each nest has one with its allocation."""
    shocks = np.where(INSIDE, np.float32(-np.inf), luck("gumbel", "shock", len(ALTERNATIVES)))
    for name, shares in crowd.truth.settings["nests"].items():
        places, index = (
            list(map(ALTERNATIVES.index, shares)),
            1 / crowd.param(f"nest_scale[{name}]"),
        )
        own = _together(luck("gumbel", f"in {name}", len(places)), index, luck, name)
        shocks[:, places] = np.maximum(shocks[:, places], own + np.log([*shares.values()])[:, None])
    return None, shocks - np.euler_gamma


def _lasting(crowd, luck, last):
    rho = crowd.param("rho")
    fresh = crowd.param("shock_sd") * INSIDE * luck("normal", "lasting", len(ALTERNATIVES))
    shocks = fresh if last is None else rho * last + (1 - rho**2) ** 0.5 * fresh
    return shocks, shocks


def _probit(crowd, luck, last):
    """Errors less the outside option's, in sds of the first brand's."""
    differences = np.eye(len(ALTERNATIVES))[:-1] - _is("none")
    effect, shock = (
        np.c_[size**0.5 * differences, crowd.truth.by_brand(f"{name}_loading[{{}},1]")[:-1]]
        for name, size in [("effect", crowd.param("kappa")), ("shock", 1)]
    )
    rho = (crowd.param("rho") + crowd.truth.by_brand("rho[{}]"))[:-1]
    settled = shock @ shock.T / (1 - rho * rho.T)
    root = np.linalg.cholesky(settled) if last is None else shock
    shocks = np.float32(root) @ luck("normal", "shock", root.shape[1])
    shocks += 0 if last is None else rho * last
    errors = shocks + np.float32(effect) @ crowd.luck("normal", "effect", effect.shape[1])
    scale = float(effect[0] @ effect[0] + settled[0, 0]) ** 0.5
    return shocks, np.pad(errors / scale, ((0, 0), (0, 1), (0, 0)))


SHOCKS = {
    "gumbel": _gumbel,
    "nested": _nested,
    "crossed": _crossed,
    "ar1": _lasting,
    "probit": _probit,
}

# Memories: from the last state and purchase, the state and what it makes of utility --------------


def _loyalty(crowd, luck, trip, state, bought):
    moved = bought.sum(axis=1, keepdims=True) * (1 - crowd.param("loyalty_decay"))
    state = state + moved * (bought - state)
    bonus = crowd.weights["loyalty"] * state
    return state, lambda utility, offered: utility + bonus


def _beliefs(crowd, luck, trip, state, bought):
    """The state has the signals' summed precision, then their sum weighted by it."""
    surprise = crowd.truth.by_brand("surprise[{}]")
    surprise[0] = -surprise.sum()
    ads = np.float32(DATA["ads"][trip, ..., None]) * INSIDE
    for source, count in [("experience", bought), ("advertising", ads)]:
        sd = crowd.param(f"{source}_sd")
        signals = count * surprise + sd * np.sqrt(count) * luck("normal", source, len(surprise))
        state = state + np.concatenate(np.broadcast_arrays(count, signals), axis=1) / sd**2
    precision, total = np.split(state, 2, axis=1)
    prior = crowd.param("prior_sd") ** 2
    variance = 1 / (1 / prior + precision)
    bonus = variance * total - crowd.param("risk_aversion") / 2 * (variance - prior)
    return state, lambda utility, offered: utility + bonus


def _plans(crowd, luck, trip, state, bought):
    """The state counts purchases. Tastes are fixed, so each possible state is planned for once."""
    places = crowd.truth.settings["updates"] + 1
    state = np.minimum(state + bought, places - 1)
    code = np.float32(places ** np.arange(len(BRANDS))[::-1]) @ state[:, :-1]
    here = np.float32(code[:, None] == np.arange(places ** len(BRANDS), dtype=np.float32)[:, None])

    def values(utility, offered):
        return _planned(crowd.truth, utility[..., 0].tobytes(), offered.tobytes()) @ here

    return state, values


@functools.cache
def _planned(truth, utility, offered):
    """Each choice's value in each state, over every sequence of later choices."""
    utility = np.frombuffer(utility, np.float32).reshape(PEOPLE, -1, 1)
    offered = np.frombuffer(offered, bool).reshape(PEOPLE, -1, 1)
    horizon, discount, most = map(truth.settings.get, ["horizon", "discount", "updates"])
    counts = np.array([(*each, 0) for each in np.ndindex((most + 1,) * len(BRANDS))]).T

    def so_far(name):
        return sum(truth.by_brand(f"{name}[{{}},{k + 1}]") * (counts > k) for k in range(most))

    first = truth.by_brand("reward[{}]") + np.e * _is(BRANDS[0])[:, None]
    utility, reward = utility + so_far("update"), first - so_far("reward_update")
    reduction = truth.by_brand("reduction[{}]")

    def worth(sampled, left):
        now = utility + reward * (1 - reduction**sampled) / (1 - reduction)
        if left == 1:
            return now
        # Someone who plans foresees their own best choices, so this log-sum is the model's.
        later = [worth(sampled + _is(each)[:, None], left - 1) for each in ALTERNATIVES]
        best = np.log((offered * np.exp(later)).sum(axis=2)) + np.euler_gamma
        return now + discount * best.swapaxes(0, 1)

    return np.float32(worth(0, horizon))


MEMORIES = {"loyalty": _loyalty, "beliefs": _beliefs, "plans": _plans}


def _after_a_long_life(crowd, trips=20):
    """The last purchase, after many trips to shelves that are drawn from the panel's."""
    rng, state = crowd.luck.rng, np.float32(0)
    chances = (DATA["happened"] * DATA["weight"].T).ravel()
    x, offered = columns(crowd.truth, DATA), DATA["offered"].reshape(-1, len(ALTERNATIVES))
    is_own = np.array(["income" in label for label in crowd.truth.terms])
    own = (x[0] * is_own) @ crowd.stacked
    # The columns that are not the person's own, then a bar on whatever is not on offer.
    x = np.dstack([(x * ~is_own).reshape(*offered.shape, -1), np.float32(-1e9) * ~offered])
    weights = np.concatenate([crowd.stacked, np.ones_like(own[:, :1])], axis=1)
    for _ in range(trips):
        shelves = x[rng.choice(len(chances), COPIES, p=chances / chances.sum())]
        utility = own + (shelves @ weights.T).T + crowd.weights["loyalty"] * state
        bought = INSIDE * _best(utility + Luck(rng)("gumbel", "shock", len(ALTERNATIVES)))
        state = bought + (1 - bought.sum(axis=1, keepdims=True)) * state
    return state


class FirstState(NamedTuple):
    draw: object = lambda crowd: np.float32(0)
    # By trip and person, the choices that the model takes as they are.
    given: np.ndarray = np.zeros((TRIPS, PEOPLE), bool)
    # Those at which the state is not observed, though earlier trips say something of it.
    hidden: np.ndarray = np.zeros((TRIPS, PEOPLE), bool)


_BOUGHT = DATA["choice"] < len(BRANDS)
_NONE_YET = _BOUGHT.cumsum(axis=0) == _BOUGHT
FIRST_STATES = {
    "zero": FirstState(),
    "observed": FirstState(given=_NONE_YET),
    "stationary": FirstState(
        _after_a_long_life, hidden=_NONE_YET & (np.arange(TRIPS) > 0)[:, None]
    ),
}

# Choosing ----------------------------------------------------------------------------------------


def columns(truth, data):
    """The terms, by trip, person, alternative and term; the outside option's are zero."""
    each = [np.broadcast_to(TERMS[label](data), data["offered"].shape) for label in truth.terms]
    return np.float32(np.stack(each, axis=-1)) * INSIDE


class Shelves(NamedTuple):
    x: np.ndarray
    offered: np.ndarray


def _best(utility):
    return utility == utility.max(axis=1, keepdims=True)


def _shares(chosen):
    return np.bitwise_count(np.packbits(chosen, axis=-1)).sum(axis=-1) / COPIES


class Trip:
    """One occasion of every copy, ready to meet any shelves with the same shocks and past."""

    def __init__(self, crowd, luck, number, kept, states, bought, shocks=None):
        truth = crowd.truth
        self.crowd, self.number, self.inputs = crowd, number, (luck, number, kept, states, bought)
        if shocks is None:
            drawn = [SHOCKS[name](crowd, luck, kept.get(name)) for name in truth.shocks]
            self.kept = {name: each[0] for name, each in zip(truth.shocks, drawn, strict=True)}
            shocks = sum(each[1] for each in drawn)
        self.shocks, self.states, self.memories = shocks, {}, []
        for name in truth.memories:
            last = states.get(name, np.float32(0))
            self.states[name], memory = MEMORIES[name](crowd, luck, number, last, INSIDE * bought)
            self.memories.append(memory)

    def values(self, shelves):
        utility = shelves.x[self.number] @ self.crowd.stacked
        crowd, truth = self.crowd, self.crowd.truth
        if truth.has("power"):
            # Box and Cox's transform takes the place of the logarithm.
            logs = shelves.x[self.number][..., [truth.terms.index("log(price)")]]
            power = crowd.power
            utility += crowd.weights["log(price)"] * (np.expm1(power * logs) / power - logs)
        for memory in self.memories:
            utility = memory(utility, shelves.offered[self.number])
        if truth.has("scale[income]"):
            utility = utility * np.exp(
                np.float32(crowd.param("scale[income]") * crowd.traits["income"])
            )
        if "offset" in truth.settings:
            utility = (
                utility + np.float32(truth.settings["offset"][self.number, ..., None]) * INSIDE
            )
        return utility

    def utility(self, shelves):
        bar = np.float32(-1e9) * ~shelves.offered[self.number]
        return self.values(shelves) + self.shocks + bar

    def choices(self, shelves):
        return _best(self.utility(shelves))


class Study:
    """One run of every experiment on a truth. Each quantity is a dictionary of numbers."""

    def __init__(self, truth, seed):
        self.truth, self.rng = truth, np.random.default_rng(seed)
        self.crowd = Crowd(truth, Luck(self.rng))
        first = FIRST_STATES[truth.first_state]
        self.first = {"loyalty": first.draw(self.crowd)}
        self.given, self.hidden = first.given, first.hidden
        # What each occasion counts for.
        self.counts = DATA["happened"] * ~self.given * DATA["weight"].T
        self.shelves = shelves_of(truth)
        self.unconditioned = list(self._observed(conditioned=False))
        self.conditioned = list(self._observed(conditioned=True))
        self.occasions = self.conditioned if truth.memories else self.unconditioned
        self.free = list(self._free(self.shelves))

    def quantities(self):
        return {
            "predict": self.predictions(self.unconditioned, ~self.hidden),
            "conditional": self.predictions(self.conditioned),
            "effect of price": self.effects("price", [("minus", PRICE_STEP), ("plus", PRICE_STEP)]),
            "effect of feat": self.effects("feat", [("to", 0), ("to", 1)]),
            "effect of size": self.contrasts(),
            "effect of income": self.trait_effects(),
            "transitions": self.transitions(),
            "taste moments": self.taste_moments(),
            **self.elasticities(),
            **self.promotion(),
            **self.surpluses(),
            **self.money_values(),
        }

    def _observed(self, conditioned):
        """The trips, with the past that the panel shows."""
        crowd, kept, states, bought = self.crowd, {}, self.first, np.zeros_like(CHOSEN[0])
        for number in range(TRIPS):
            trip = Trip(crowd, Luck(self.rng), number, kept, states, bought)
            yield trip
            kept, states, bought = trip.kept, trip.states, CHOSEN[number]
            if conditioned and number < TRIPS - 1:
                agrees = (trip.choices(self.shelves) & bought).any(axis=1)
                refill = self._refill(agrees | self.given[number, :, None])
                crowd = Crowd(self.truth, Luck(self.rng, refill(crowd.luck.drawn)))
                kept, states = refill(kept), refill(states)

    def _refill(self, survives):
        """A function that puts the survivors, as evenly as can be, in every copy's place."""
        rows = np.array(
            [np.resize(self.rng.permutation(np.flatnonzero(s)), COPIES) for s in survives]
        )
        assert survives.sum(axis=1).min() > 0, "No copy made an observed choice."

        def one(array):
            if np.shape(array)[-1:] != (COPIES,):
                return array
            return np.stack([own[:, row] for own, row in zip(array, rows, strict=True)])

        return lambda arrays: {name: one(array) for name, array in arrays.items()}

    def _free(self, shelves):
        """The trips and choices of copies who make their own past."""
        states, bought = self.first, np.zeros_like(CHOSEN[0])
        for old in self.unconditioned:
            number = old.number
            trip = Trip(self.crowd, old.inputs[0], number, {}, states, bought, old.shocks)
            states, bought = trip.states, trip.choices(shelves)
            bought[self.given[number]] = CHOSEN[number, self.given[number]]
            yield trip, bought

    def _demand(self, choices):
        """By trip and alternative."""
        return np.einsum("tp,tpj->tj", self.counts, [_shares(each) for each in choices])

    def _mean_shares(self, shelves, trips=None):
        choices = (trip.choices(shelves) for trip in trips or self.occasions)
        return self._demand(choices).sum(axis=0) / self.counts.sum()

    def predictions(self, trips, wanted=True):
        shares = np.array([_shares(trip.choices(self.shelves)) for trip in trips])
        cells = np.argwhere(DATA["offered"] & (DATA["happened"] & wanted)[..., None])
        return {(p, t, ALTERNATIVES[j]): shares[t, p, j] for t, p, j in cells.tolist()}

    def effects(self, name, ends):
        found, span = {}, ends[1][1] + ends[0][1]
        for brand in BRANDS:
            low, high = (self._mean_shares(shelves_of(self.truth, name, brand, *e)) for e in ends)
            found |= {(brand, a): each for a, each in _labelled((high - low) / span).items()}
        return found

    def contrasts(self):
        found = {}
        for brand in BRANDS:
            at = {
                s: self._mean_shares(shelves_of(self.truth, "size", brand, "to", s)) for s in SIZES
            }
            for size in SIZES[1:]:
                found |= {
                    (brand, size, a): v for a, v in _labelled(at[size] - at[SIZES[0]]).items()
                }
        return found

    def trait_effects(self):
        shares = []
        for step in (-INCOME_STEP, INCOME_STEP):
            data = DATA | {"income": DATA["income"] + step}
            trips = [Trip(Crowd(self.truth, t.crowd.luck, data), *t.inputs) for t in self.occasions]
            shelves = self.shelves._replace(x=columns(self.truth, data))
            shares.append(self._mean_shares(shelves, trips))
        return _labelled((shares[1] - shares[0]) / (2 * INCOME_STEP))

    def elasticities(self):
        runs = {
            "short run": lambda shelves: (trip.choices(shelves) for trip, _ in self.free),
            "long run": lambda shelves: (choices for _, choices in self._free(shelves)),
        }
        found = {run: {} for run in runs}
        for run, brand in itertools.product(runs, BRANDS):
            factors = np.exp([-LOG_PRICE_STEP, LOG_PRICE_STEP])
            ends = (shelves_of(self.truth, "price", brand, "times", by) for by in factors)
            low, high = (self._demand(runs[run](shelves)).sum(axis=0) for shelves in ends)
            slopes = np.log(high / low) / (2 * LOG_PRICE_STEP)
            found[run] |= {(a, brand): slope for a, slope in _labelled(slopes).items()}
        return found

    def promotion(self):
        now, brand = PROMOTED_TRIP - 1, ALTERNATIVES.index(PROMOTED)
        cut = shelves_of(self.truth, "price", PROMOTED, "minus", PRICE_CUT, now)
        before, after = (self._demand(c for _, c in way) for way in (self.free, self._free(cut)))
        gain = after - before
        expansion = -gain[now, -1] / gain[now, brand]
        effects = {
            "immediate_lift": gain[now, brand] / before[now, brand],
            "carry_over": gain[now + 1 :, brand].sum() / before[now + 1 :, brand].sum(),
            "switching": 1 - expansion,
            "category_expansion": expansion,
        }
        lift = {t + 1: gain[t, brand] / before[t, brand] for t in range(now, TRIPS)}
        return {"promotion": effects, "lift": lift}

    def transitions(self):
        choices, found = [each for _, each in self.free], {}
        for pattern in ["1", "11", "10", "111", "110", "101", "100"]:
            total = 0
            for now in range(len(pattern), TRIPS):
                fits = True
                for back, digit in enumerate(pattern, start=1):
                    fits = fits & (choices[now - back] == (digit == "1"))
                pairs = _shares(fits[:, :, None] & choices[now][:, None])
                total += np.tensordot(DATA["happened"][now] * DATA["weight"][:, 0], pairs, 1)
            pairs = itertools.product([pattern], ALTERNATIVES, ALTERNATIVES)
            found |= dict(zip(pairs, total.ravel(), strict=True))
        return found

    def _by_class(self, values, kinds, weights):
        """The weighted mean over all copies, under "", and over those of each class."""
        members = {"": np.ones(kinds.shape, bool)}
        members |= {name: kinds == k for k, name in enumerate(self.truth.classes)}
        return {
            name: np.vdot(weights, (values * own).sum(-1)) / np.vdot(weights, own.sum(-1))
            for name, own in members.items()
        }

    def surpluses(self):
        truth, step = self.truth, 0.01
        ends = [shelves_of(truth, "price", None, way, step) for way in ("minus", "plus")]
        priced = self.shelves.offered * INSIDE

        def money_and_kinds(trips):
            falls = np.array([trip.values(ends[0]) - trip.values(ends[1]) for trip in trips])
            kinds = np.array([trip.crowd.kind[:, 0] for trip in trips])
            return (falls * priced).sum(axis=2) / priced.sum(axis=2) / (2 * step), kinds

        money, kinds = money_and_kinds(self.occasions)

        def best(shelves):
            return np.array([trip.utility(shelves).max(axis=1) for trip in self.occasions])

        def in_money(gain):
            if (money > 0).all():
                return self._by_class(gain / money, kinds, self.counts)
            gains = self._by_class(gain, kinds, self.counts)
            slopes = self._by_class(*money_and_kinds(self.unconditioned), self.counts)
            return {name: gains[name] / slopes[name] for name in gains}

        level = best(self.shelves)
        dearer = shelves_of(truth, "price", DEARER, "times", PRICE_RISE)
        fewer = self.shelves._replace(offered=self.shelves.offered & ~_is(DROPPED)[:, None])
        return {
            "surplus": in_money(level),
            "surplus of a rise": in_money(best(dearer) - level),
            "surplus of a loss": in_money(best(fewer) - level),
            "like higher prices": {"": (money <= 0).mean()},
        }

    def taste_moments(self):
        found, weights = {}, DATA["weight"][:, 0]
        for label, tastes in self.crowd.tastes.items():
            tastes = tastes[:, 0].astype(float)
            mean = np.average(tastes.mean(axis=1), weights=weights)
            variance = np.average(((tastes - mean) ** 2).mean(axis=1), weights=weights)
            found |= {(label, "mean"): mean, (label, "sd"): variance**0.5}
        return found

    def money_values(self):
        """Willingness to pay and loyalty's value, by name and statistic."""
        truth, step = self.truth, 0.01
        priced = self.counts[..., None] * DATA["offered"] * INSIDE.T

        def mean_row(*change):
            return np.tensordot(priced / priced.sum(), shelves_of(truth, *change).x, 3)

        traits = {
            name: np.average(DATA[name], weights=DATA["weight"]) for name in ("income", "kids")
        }
        typical = DATA | {name: np.full((PEOPLE, 1), value) for name, value in traits.items()}
        # Classes keep their shares of the whole population.
        picks = self.rng.choice(
            PEOPLE, (PEOPLE, COPIES), p=DATA["weight"][:, 0] / DATA["weight"].sum()
        )
        kinds = self.crowd.kind[picks, 0, np.arange(COPIES)][:, None]
        crowd = Crowd(truth, Luck(self.rng), typical, kinds)

        # What one more unit of each term does to the columns.
        units = dict(zip(truth.terms, np.eye(len(truth.terms)), strict=True))
        units = {label: unit for label, unit in units.items() if "price" not in label}
        units["feat"] = mean_row("feat", None, "to", 1) - mean_row("feat", None, "to", 0)
        is_own = np.array([label.startswith(("asc", "income")) for label in truth.terms])
        for k, brand in enumerate(BRANDS):
            units[f"asc[{brand}]"] = np.where(is_own, columns(truth, typical)[0, 0, k], 0)
        slope = mean_row("price", None, "minus", step) - mean_row("price", None, "plus", step)
        money = slope / (2 * step) @ crowd.stacked
        worth = {label: unit @ crowd.stacked / money for label, unit in units.items()}
        found = {"wtp": worth}
        if "loyalty" in crowd.weights:
            worth["loyalty"] = crowd.weights["loyalty"][:, 0] / money
            decay = np.broadcast_to(crowd.param("loyalty_decay"), crowd.kind.shape)[:, 0]
            path = {ago: worth["loyalty"] * (1 - decay) * decay ** (ago - 1) for ago in (1, 2, 3)}
            found["loyalty path"] = path

        tables = {}
        for name, values in found.items():
            draws = np.reshape(list(values.values()), (len(values), -1))
            for statistic, rows in self._statistics(draws, crowd.kind.ravel()).items():
                tables[name, statistic] = {
                    (label, group): value
                    for group, row in rows.items()
                    for label, value in zip(values, row, strict=True)
                }
        return tables

    def _statistics(self, draws, kinds):
        """Each statistic of each row of draws: over everyone, under "", and by class."""
        groups = {"": draws} | {c: draws[:, kinds == k] for k, c in enumerate(self.truth.classes)}
        ranked = {name: np.sort(own) for name, own in groups.items()}
        found = {
            q: {name: own[:, int(q * own.shape[1])] for name, own in ranked.items()}
            for q in QUANTILES
        }
        found["mean"] = {name: own.mean(axis=1) for name, own in groups.items()}
        found[None] = dict(found[0.5])
        if self.truth.classes:
            medians = [found[0.5][name] for name in self.truth.classes]
            found[None][""] = np.average(medians, axis=0, weights=np.bincount(kinds))
        return found


def _labelled(values):
    return dict(zip(ALTERNATIVES, values, strict=True))


@functools.cache
def shelves_of(truth, name=None, brand=None, way=None, amount=None, trip=None):
    """The panel's shelves with a column changed, for one brand or all and on one trip or all."""
    data = DATA
    if name is not None:
        ways = {"plus": np.add, "minus": np.subtract, "times": np.multiply, "to": lambda _, to: to}
        where = True if brand is None else _is(brand)
        when = True if trip is None else (np.arange(TRIPS) == trip)[:, None, None]
        data = DATA | {name: np.where(where & when, ways[way](DATA[name], amount), DATA[name])}
    return Shelves(columns(truth, data), DATA["offered"][..., None])


@functools.cache
def answers(truth, seed=0):
    """For each quantity, a table of its entries' `mean` over the runs and that mean's `error`."""
    runs = [Study(truth, [seed, run]).quantities() for run in range(RUNS)]
    tables = {}
    for name, first in runs[0].items():
        values = np.array([list(run[name].values()) for run in runs], float)
        errors = values.std(axis=0, ddof=1) / RUNS**0.5
        tables[name] = pd.DataFrame({"mean": values.mean(axis=0), "error": errors}, list(first))
    return tables
