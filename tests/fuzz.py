"""Seeded inputs for the package's own parsers, each of which gives a result or a DchoiceError.

`python -m tests.fuzz [first seed] [count] [reader]` tries more than CI does. Formulas are
evaluated, so their words here are columns, numbers and the documented functions only.
"""

import contextlib
import functools
import io
import json
import random
import re
import shutil
import sys
import tempfile
import traceback
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import dchoice as dc
from dchoice.choice.models.base import encode
from dchoice.data.choices.panel import grid_of
from dchoice.data.formula.recoding import slopes_in
from dchoice.data.markets.design import MarketDesign
from dchoice.data.markets.panel import table_of
from dchoice.markets.moments.micro import Survey
from tests.support import long_table

RELEASE = Path(__file__).parent / "released" / "c29ce3d"
COLUMNS = ["price"] * 5 + ["feat", "feat", "income", "size", "brand", "`shelf row`"]
NUMBERS = ["0", "1", "1", "2", "3", "0.5", "-1"]
ODD = ["1e400", "10**9", "9" * 400, "1j", "True", "None", "...", "'a'", "'big'", "b'a'", "''"]
ODD += ["[1, 2]", "[]", "()", "['a', 'b']", "np.pi", "np", "log", "Sum", "contr.sum", "absent", "é"]
OF_ONE = ["I", "I", "log", "exp", "sqrt", "abs", "floor", "sign", "np.log1p", "C", "center"]
OF_ONE += ["scale", "lag", "mundlak", "reference", "chamberlain", "only"]
OF_MORE = ["poly", "bs", "cr", "minimum", "boxcox", "clip", "where", "isin", "only", "stock", "C"]
OF_MORE += ["lag", "Treatment"]
KEYWORDS = ["df", "degree", "knots", "levels", "raw", "fill", "k", "ddof"]
ARITHMETIC = [*"++--**/", "**", "//", "%", "<", ">", "==", "!=", "&", "|", "^", "<<", "@"]
ARITHMETIC += ["and", "or", "in", "is"]
MARKS = [*"()[]{}`'\",.:=~|+-*/^\\#%!\n\t\0 ", "", "", "not ", " if ", "0 +", "%in%", "**"]
VALUES = [None, True, 0, -1, 1, 2, 0.5, 10**9, 10**30, "", "price", [], {}, [0], [[]], {"a": 1}]
VALUES += [{"__float__": "nan"}, {"__array__": "arrays/0.npy"}, {"__frame__": []}]
VALUES += [{"__spec__": "Logit"}, {"__own__": True}]


def expression(rng, names, depth=3, functions=()):
    inner = functools.partial(expression, rng, names, depth - 1, functions)
    match rng.choices(range(7), [8, 3, 1, *([7, 1, 4, 2] if depth else [0] * 4)])[0]:
        case 0 | 1 | 2 as kind:
            return rng.choice([names, NUMBERS, ODD][kind])
        case 3:
            return rng.choice(["({} {} {})", "{} {} {}"]).format(
                inner(), rng.choice(ARITHMETIC[: rng.choice([7, 99])]), inner()
            )
        case 4:
            return f"({rng.choice(['-', '+', '~', 'not '])}{inner()})"
        case 5:
            return f"{rng.choice([*OF_ONE, *functions])}({inner()})"
    more = [rng.choice([inner(), rng.choice(NUMBERS + ODD)]) for _ in range(rng.choice([1, 1, 2]))]
    more[-1] = f"{rng.choice(KEYWORDS)}=" * (rng.random() < 0.3) + more[-1]
    return f"{rng.choice([*OF_MORE, *functions])}({', '.join([inner(), *more])})"


def mistyped(rng, text):
    while rng.random() < 0.25:
        place = rng.randint(0, len(text))
        text = text[:place] + rng.choice(MARKS) + text[place + rng.choice([0, 0, 1, 4]) :]
    return text


@functools.cache
def panel():
    rows = long_table(people=4, occasions=3, ragged=False)
    more = {"size": np.resize(["big", "small"], len(rows)), "shelf row": rows.price**2}
    return dc.ChoicePanel.from_long(rows.assign(**more))


def formula(rng, _):
    def part(depth):
        if not depth or rng.random() < 0.4:
            return rng.choice([rng.choice(COLUMNS), expression(rng, COLUMNS)])
        sign = rng.choice([*"++++-::*/|", "**", "^", "%in%"])
        right = rng.choice(NUMBERS) if sign in ("**", "^") else part(depth - 1)
        return rng.choice(["{} {} {}", "({} {} {})"]).format(part(depth - 1), sign, right)

    yield (text := mistyped(rng, part(2)))
    coded, design = encode(dc.Logit(text), panel())
    slopes_in(coded.variables(grid_of(panel()), design), "price")


def utility(rng, _):
    def one():
        text = expression(rng, [*COLUMNS, *"bbbkkk"])
        return mistyped(rng, rng.choice(["{}", "b * {}", "k * price + {}"]).format(text))

    yield (text := one() if rng.random() < 0.8 else {label: one() for label in "abc"})
    start = {k: 0.5 for k in "bk" if re.search(rf"\b{k}\b(?!')", str(text))}
    coded, design = encode(dc.Logit(dc.Utility(text, start)), panel())
    coded.composition.utility.check_values(design, grid_of(panel()), {})


@functools.cache
def markets():
    rows = panel().to_long().query("id == 0").drop(columns=["income", "id"])
    rows = rows.rename(columns={"trip": "week"}).assign(units=10, customers=100)
    agents = pd.DataFrame({"income": [1.0, 2.0, 4.0]})
    return table_of(dc.MarketPanel.from_long(rows, agents=agents))


def micro_moment(rng, _):
    one = functools.partial(expression, rng, [*COLUMNS, "bought"], 2, ["second"] * 5 + ["cov"])
    text = rng.choice(["{}", "{} | bought", "{} | {}", "cov({}, {})"]).format(one(), one())
    yield (given := (mistyped(rng, text), one() if rng.random() < 0.2 else None))
    moments = dc.MicroMoments({given[0]: 1.0}, 100, among=given[1])
    Survey.of(moments, MarketDesign(markets()), True, {})


def edited(rng, text):
    """A JSON document with one entry dropped or replaced, and what was done."""
    node = document = json.loads(text)
    path = []
    while True:
        path.append(key := rng.choice(list(node) if isinstance(node, dict) else range(len(node))))
        goes_on = rng.random() < (0.97 if key == "body" else 0.75)
        if not (isinstance(node[key], dict | list) and node[key] and goes_on):
            break
        node = node[key]
    if rng.random() < 0.25:
        del node[key]
        return json.dumps(document), path
    node[key] = rng.choice(VALUES)
    return json.dumps(document), (path, node[key])


def reshaped(rng, raw):
    old, new = np.load(io.BytesIO(raw)), io.BytesIO()
    forms = [old[:-1], old[..., :1], old[None], old.ravel(), old.astype(str), np.zeros(()), old.T]
    np.save(new, array := rng.choice(forms))
    return new.getvalue(), (array.dtype, array.shape)


def scrambled(rng, raw):
    place = rng.choice([rng.randrange(len(raw)), max(0, len(raw) - 1 - rng.randrange(400))])
    rest = raw[place + rng.choice([1, 1, 0, 9, len(raw)]) :]
    return raw[:place] + rng.randbytes(1) + rest, place


def saved_fit(rng, folder):
    source, target = rng.choice(sorted(RELEASE.glob("*.fit"))), folder / "damaged.fit"
    if (kind := rng.choice([edited, edited, edited, reshaped, scrambled, None])) is None:
        target.write_bytes((damage := scrambled(rng, source.read_bytes()))[0])
        yield source.name, damage[1]
    else:
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
            names = old.namelist()
            name = rng.choice({edited: names[:1], reshaped: names[1:]}.get(kind, names))
            damage = kind(rng, old.read(name))
            for each in names:
                new.writestr(each, damage[0] if each == name else old.read(each))
        yield source.name, name, damage[1]
    loaded = dc.load(target)
    _ = loaded.summary(), loaded.tidy(), loaded.to_latex()


def store(rng, folder):
    name = rng.choice(["sweep", "folds", "bootstrap"])
    target = shutil.copytree(RELEASE / name, folder / name, dirs_exist_ok=True)
    file = rng.choice(sorted(target.iterdir()))
    text, damage = rng.choice([edited, edited, scrambled])(rng, file.read_bytes())
    file.write_bytes(text.encode() if isinstance(text, str) else text)
    yield name, file.name, damage
    dc.load(target).summary()


READERS = formula, utility, micro_moment, saved_fit, store


def tried(reader, seeds, folder):
    """How many inputs were read, and for each that raised another error, what to know of it."""
    read, faults = 0, []
    for seed in seeds:
        given = next(steps := reader(random.Random(seed), folder))
        try:
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(dc.DchoiceError):
                next(steps, None)
                read += 1
        except Exception as error:
            frames = [k for k in traceback.extract_tb(error.__traceback__) if "dchoice" in k[0]]
            place = f"{Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
            faults.append(f"{place} {error!r:.100}; seed {seed}: {given!r:.200}")
    return read, faults


if __name__ == "__main__":
    first, count = map(int, [*sys.argv[1:3], *["1000", "2000"][len(sys.argv) - 1 :]])
    with tempfile.TemporaryDirectory() as scratch:
        for each in (k for k in READERS if k.__name__ in (sys.argv[3:] or [k.__name__])):
            read, faults = tried(each, range(first, first + count), Path(scratch))
            print(
                f"{each.__name__}: {read} read, {len(faults)} faults", *faults, sep="\n", flush=True
            )
