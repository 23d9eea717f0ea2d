"""Turn the records of an older format into today's. Old names live here and nowhere else.

A step works on plain dicts with their arrays loaded, innermost record first, and builds no class.
So it holds however the classes change later: a new format adds a step, and edits none.
"""

from collections.abc import Callable
from typing import Any

from dask_rare import records

Fields = dict[str, Any]

#: The old name of a record, and then its new one, and any fields as ``old:new``.
_RENAMED_IN_2 = {
    "auto": "auto weighed:adapted",
    "auto_climber": "design_point_search part:component planes:linearisations",
    "auto_exploration": "auto_exploration climb:subsets witnesses:hits",
    "auto_leads": "auto_starts depths:betas",
    "auto_marginals": "histograms",
    "auto_mode": "mode part:component support:ess",
    "auto_part": "gaussian",
    "auto_plane": "linearisation",
    "auto_search": "auto_multistart arrivals:design_points witnesses:examples scouts:wide_hits "
    "climbers:searches found_before_scouts:found_before_wide_hits fruitless:repeats "
    "swept:second_pass",
    "auto_tracer": "subspace_search part:component",
    "auto_weighing": "auto_adaptation search:multistart depth:beta counting:estimating",
    "chain_paths": "chain_paths tallies:all_sums",
    "chain_tally": "chain_sums",
    "chib": "chib tally:ordinate",
    "chib_tally": "chib_ordinate",
    "climb": "subsets",
    "directional": "directional counting:estimating",
    "gate": "path_level",
    "importance_blend": "importance_blend parts:components",
    "last_particle": "last_particle scout:pilot",
    "ledger": "ledger witnesses:fingerprints",
    "log_student": "log_student freedom:df",
    "lopsided": "lopsided freedom:df",
    "markov_chain_pool": "markov_chain_pool climb:subsets",
    "network_sweeps": "network",
    "path_plan": "path_plan gates:levels scouts:pilot",
    "poisson": "poisson freedom:df",
    "process_progress": "process sweep:replicate",
    "quantile_ladders": "quantile_ladders climb:subsets",
    "quantile_reweighing": "quantile_draws",
    "quantile_search": "quantile_search reweighing:weighted",
    "skewed": "skewed freedom:df",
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
    return {"$record": new_name} | {keys.get(key, key): value for key, value in fields.items()}


_STEPS = (_to_2,)
FORMAT = len(_STEPS) + 1


def decode(tree: Any, version: int, load_leaf: Callable[[Any], Any]) -> Any:
    """Today's records, from a part of a manifest in the format ``version``."""
    for step in _STEPS[version - 1 :]:
        tree = records.decode(tree, load_leaf, step)
    return records.decode(tree, load_leaf)
