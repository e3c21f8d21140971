"""TorchDCM, jaxlogit and Biogeme on models that dchoice fits too, from launch to standard errors.

python -m bench.peers [electricity logit swissmetro]

They come with the `peers` extra. Their pins are their own, so give them an environment apart.
"""

import contextlib
import tempfile
from typing import Any

from bench import mixed_logit
from bench.harness import best_time, data_file, dispatch, fresh
from bench.mixed_logit import table

MODULE, DRAWS, LIMIT = "bench.peers", 500, 150


def torchdcm_fit(name: str, again: bool = False) -> dict[str, Any]:
    import torchdcm as dcm

    rows, columns, random = table(name)
    roles = {"obs_id": "chid", "alt_id": "alt", "choice": "choice", "individual_id": "id"}
    data = dcm.ChoiceDataset.from_long(rows.astype({"alt": str}), variables=columns, **roles)
    spec, (first, *rest) = dcm.UtilitySpec(), (dcm.Beta(each) * each for each in columns)
    for alternative in rows.alt.unique():
        spec.utility(str(alternative), sum(rest, first))
    tastes = [dcm.RandomCoefficient(each) for each in random]
    model = dcm.MixedLogit(spec, tastes, n_draws=DRAWS) if random else dcm.MultinomialLogit(spec)
    found = {"loglik": float(model.fit(data).loglike)}
    return found | ({"second": best_time(lambda: model.fit(data), 15)} if again else {})


def jaxlogit_fit(name: str) -> dict[str, Any]:
    from jaxlogit.mixed_logit import ConfigData, MixedLogit

    rows, columns, random = table(name)
    model, settings = MixedLogit(), ConfigData(panels=rows["id"], n_draws=DRAWS)
    arrays = rows[columns], rows["choice"], columns, rows["alt"], rows["chid"]
    model.fit(*arrays, dict.fromkeys(random, "n"), settings)
    return {"loglik": float(model.loglikelihood)}


def swissmetro_table() -> Any:
    """Commuters and business travellers, with times and costs in hundreds."""
    import pandas as pd

    raw = pd.read_csv(data_file("swissmetro.dat"), sep="\t").query("PURPOSE in (1, 3) & CHOICE > 0")
    rows = pd.DataFrame({"id": raw.ID, "choice": raw.CHOICE})
    for code, mode in enumerate(("TRAIN", "SM", "CAR"), start=1):
        rows[f"time_{code}"], rows[f"av_{code}"] = raw[f"{mode}_TT"] / 100, raw[f"{mode}_AV"]
        rows[f"cost_{code}"] = raw[f"{mode}_CO"] / 100 * ((raw.GA == 0) | (mode == "CAR"))
    return rows.reset_index(drop=True)


def biogeme_fit(kind: str) -> dict[str, Any]:
    from biogeme import expressions as ex
    from biogeme import models, nests
    from biogeme.biogeme import BIOGEME
    from biogeme.database import Database
    from biogeme.parameters import Parameters

    def free(name: str, start: float = 0, low: Any = None, high: Any = None) -> Any:
        return ex.Beta(name, start, low, high, 0)

    database, choice = Database("swissmetro", swissmetro_table()), ex.Variable("choice")
    constants, taste, cost = {1: free("train"), 2: 0, 3: free("car")}, free("time"), free("cost")
    if kind == "panel mixed":
        database.panel("id")
        taste += free("sd", 1) * ex.Draws("z", "NORMAL_HALTON2")
    utilities = {
        k: own + taste * ex.Variable(f"time_{k}") + cost * ex.Variable(f"cost_{k}")
        for k, own in constants.items()
    }
    offered = {k: ex.Variable(f"av_{k}") for k in constants}
    if kind == "panel mixed":
        sequence = ex.PanelLikelihoodTrajectory(models.logit(utilities, offered, choice))
        loglik = ex.log(ex.MonteCarlo(sequence))
    else:
        share = free("share", 0.5, 0, 1)
        each = (
            nests.OneNestForCrossNestedLogit(free(name, 1, 1, 10), members, name)
            for name, members in {
                "existing": {1: share, 3: 1},
                "rail": {1: 1 - share, 2: 1},
            }.items()
        )
        crossed = nests.NestsForCrossNestedLogit([1, 2, 3], tuple(each))
        loglik = models.logcnl(utilities, offered, crossed, choice)
    quiet = dict.fromkeys(("generate_html", "generate_yaml", "save_iterations"), False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        model = BIOGEME(database, loglik, parameters=Parameters(), number_of_draws=DRAWS, **quiet)
        return {"loglik": float(model.estimate().final_log_likelihood)}


def swissmetro_fit(kind: str) -> dict[str, Any]:
    import dchoice as dc

    if kind == "panel mixed":
        model, person = dc.MixedLogit("time + cost", 2, {"time": "normal"}, draws=DRAWS), "id"
    else:
        crossed = dc.CrossNests({"existing": [1, 3], "rail": [1, 2]})
        model, person = dc.NestedLogit("time + cost", 2, crossed), None
    panel = dc.ChoicePanel.from_wide(swissmetro_table(), person=person, sep="_", available="av")
    return {"loglik": model.fit(panel, progress=False).loglik}


def _show(name: str, module: str, case: str, *args: Any) -> None:
    if not (run := fresh(module, case, *args, limit=LIMIT)):
        print(f"  {name:24} stopped after {LIMIT} s", flush=True)
        return
    again = f", again {run['second']:.3f} s" if "second" in run else ""
    facts = f"{run['wall']:6.1f} s {run['mb']:6.0f} MB  log-likelihood {run['loglik']:.2f}"
    print(f"  {name:24} {facts}{again}", flush=True)


def electricity() -> None:
    _show("dchoice", mixed_logit.MODULE, "dchoice_fit", "electricity", DRAWS)
    _show("xlogit", mixed_logit.MODULE, "xlogit_fit", "electricity", DRAWS)
    _show("TorchDCM", MODULE, "torchdcm_fit", "electricity")
    _show("jaxlogit", MODULE, "jaxlogit_fit", "electricity")


def logit() -> None:
    _show("TorchDCM", MODULE, "torchdcm_fit", "yogurt", True)


def swissmetro() -> None:
    for kind in ("cross-nested", "panel mixed"):
        _show(f"{kind}: dchoice", MODULE, "swissmetro_fit", kind)
        _show(f"{kind}: Biogeme", MODULE, "biogeme_fit", kind)


if __name__ == "__main__":
    dispatch(globals(), {each.__name__: each for each in (electricity, logit, swissmetro)})
