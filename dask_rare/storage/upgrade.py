"""Turn the records of an older format into today's. Old names live here and nowhere else.

A step works on plain dicts with their arrays loaded, innermost record first, and builds no class.
So it holds however the classes change later: a new format adds a step, and edits none.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_rare import records

Fields = dict[str, Any]

#: The old name of a record, and then its new one, and any fields as ``old:new``.
_RENAMED_IN_2 = {
    "auto": "auto weighed:adapted",
    "auto_exploration": "auto_pilot climb:subsets witnesses:hits",
    "auto_marginals": "histograms",
    "auto_mode": "mode part:component support:ess",
    "auto_part": "gaussian",
    "auto_weighing": "auto_adaptation counting:estimating",
    "chain_open_above": "open_above bound:ceiling",
    "chain_paths": "chain_paths tallies:all_sums",
    "chain_tally": "chain_sums",
    "chib": "chib tally:ordinate",
    "chib_tally": "chib_ordinate",
    "climb": "subsets",
    "curve_tally": "replicates",
    "directional": "directional counting:estimating",
    "gate": "path_level",
    "importance_blend": "importance_blend parts:components",
    "importance_normal": "gaussian",
    "last_particle": "last_particle scout:pilot tally:rounds",
    "ledger": "ledger witnesses:fingerprints",
    "log_student": "log_student freedom:df",
    "lopsided": "log_student freedom:df",
    "markov_chain_pool": "markov_chain_pool climb:subsets",
    "network_sweeps": "network",
    "path_plan": "path_plan gates:levels scouts:pilot",
    "poisson": "poisson freedom:df",
    "process_progress": "process sweep:replicate",
    "quantile_ladders": "splitting tally:rounds climb:subsets",
    "quantile_reweighing": "quantile_draws",
    "quantile_search": "quantile_search reweighing:weighted ladders:split",
    "skewed": "open_above freedom:df unseen:missing",
    "splitting": "splitting climb:subsets",
    "student": "student freedom:df",
    "swarm": "particle_system",
    "sweep": "process_replicate swarm:system",
    "tail_curve": "tail_curve freedoms:dfs",
    "tilt": "tilt scouts:pilot curious:fits_importance guides:coefficients",
}


def _to_2(name: str, fields: Fields) -> Fields:
    new_name, *pairs = _RENAMED_IN_2.get(name, name).split()
    keys = dict(pair.split(":") for pair in pairs)
    fields = {keys.get(key, key): value for key, value in fields.items()}
    return _record(new_name, **_reshaped(name, fields))


def _reshaped(name: str, new: Fields) -> Fields:
    """The renamed fields of a record of format 1, changed in place where a name is not enough."""
    match name:
        case "auto":
            return _auto_stages(new)
        case "auto_exploration":
            new["subsets"]["n"] = new["n"]
            return {"subsets": new["subsets"], "points": new["last"]["points"], "hits": new["hits"]}
        case "quantile_ladders":
            new["subsets"]["n"] = new.pop("n")
        case "quantile_search":
            new["pilot"]["n"] = new.pop("n")
        case "calibration" if new["pilot"]["seeds"] is not None:
            new["pilot"]["n"] = 5 * len(new["pilot"]["seeds"])
        case "last_particle" if new["pilot"]:
            new["pilot"]["n"] = new["calls"]
        case "auto_weighing":
            new["lost"] = np.expm1(min(new.pop("unexplained"), 10.0))
            for name in ("depth", "rounds", "alarms"):
                del new[name]
        case "ledger":
            new["failures"] = _record("failures", count=new["failures"])
        case "lopsided":
            new["skew"] = 2 * new["rel_error"] ** 2
        case "chain_open_above":  # the Poisson bound on unseen paths, as the limit of a binomial's
            each = _record("student", value=2**50 * new.pop("unseen"), standard_error=0.0)
            new |= new.pop("inner") | {"missing": _record("bound", outer=each, misses=2**50)}
        case "curve_tally":
            new["calls"] = np.multiply(new.pop("cost"), new["sizes"]).tolist()
        case "splitting":
            n = new["subsets"]["n"] = new.pop("n", 0)
            count, levels = len(new["rounds"]["estimates"]), (new["first"] or {}).get("levels", ())
            sizes = {"sizes": [n] * count, "calls": [n * len(levels)] * count}
            new["rounds"] = _record("replicates", **new["rounds"], **sizes, curve=new.pop("curve"))
        case "process_progress":
            keys = {"sizes": "n", "calls": "calls", "estimates": "estimate"}
            columns = {key: [one[old] for one in new["rounds"]] for key, old in keys.items()}
            new["rounds"] = _record("replicates", **columns, sample=new.pop("hits"))
        case "quantile_reweighing":
            new |= _sums_behind(new.pop("tally"))
        case "importance_normal":
            return _with_centre_on_axes(**new)
    return new


def _auto_stages(new: Fields) -> Fields:
    """The old search for modes is dropped, but for its design points. The pilot and draws stay."""
    none, adapted = new["explored"]["hits"][:0], new["adapted"]
    found = adapted.pop("search")["arrivals"] if adapted else none
    rows = dict.fromkeys(["span", "starts", "strays"], none)
    search = _record("mode_search", design_points=found, explained=found, **rows)
    if adapted and adapted["modes"]:  # the search counts as finished, whatever the budget
        search["log_known"] = np.logaddexp.reduce([mode["log_mass"] for mode in adapted["modes"]])
        return {"search": search, "pilot": new.pop("explored"), **new, "searched": 2**50}
    return {"search": search, "pilot": new.pop("explored"), **new, "adapted": None}


def _record(name: str, /, **fields: Any) -> Fields:
    return fields | {"$record": name}


def _sums_behind(tally: Fields) -> Fields:
    """The sums of powers of the weights that gave a curve. The fourths bound the largest weight."""
    if (curve := tally["curve"]) is None:
        return {}
    totals = curve["logs"] + np.log(count := sum(tally["sizes"]))
    squares = 2 * totals + np.log(curve["errors"] ** 2 + 1 / count)
    fourths = 2 * squares - np.log1p(curve["dfs"])
    sums = np.array([totals, squares, fourths, fourths / 4])
    kept = {"sizes": tally["sizes"], "sample": tally["sample"]}
    return kept | {"sign": curve["sign"], "scores": curve["scores"], "sums": sums}


def _with_centre_on_axes(centre: Any, axes: Any, spreads: Any, scale: float) -> Fields:
    """The same normal law, with one more axis if its centre lies off the others."""
    off = centre - axes.T @ (axes @ centre)
    if (length := np.linalg.norm(off)) > 1e-6:
        axes, spreads = np.vstack([axes, off / length]), np.append(spreads, scale)
    return {"axes": axes.T, "offsets": axes @ centre, "spreads": spreads, "scale": scale}


_STEPS = (_to_2,)
FORMAT = len(_STEPS) + 1


def decode(tree: Any, version: int, load_leaf: Callable[[Any], Any]) -> Any:
    """Today's records, from a part of a manifest in the format ``version``."""
    for step in _STEPS[version - 1 :]:
        tree = records.decode(tree, load_leaf, step)
    return records.decode(tree, load_leaf)
