"""Repairable systems, and an event of each to run as ``dask_rare.examples.repairable:NAME``."""

from dask_rare.arrays import Array
from dask_rare.models.repairable.system import RepairableSystem


def three_types(rarity: float = 1e-2) -> RepairableSystem:
    """Six components of each of three types, down when fewer than two of any type work.

    They fail at ``rarity``, 1.5 times that, and twice its square, and are repaired at rate 1. The
    problem is that of section 2.2 of Caron, Guyader, Munoz Zuniga and Tuffin, "Some recent results
    in rare event estimation".
    """
    rates = rarity, 1.5 * rarity, 2 * rarity**2
    components = [{"count": 6, "failure": rate, "repair": 1.0} for rate in rates]
    return RepairableSystem(components, lambda failed: (failed >= 5).any(axis=1))


def server_farm(
    racks: int = 20, servers: int = 4, spare: int = 8, failure: float = 1e-3
) -> RepairableSystem:
    """Racks of servers that are repaired at rate 1, down when more than ``spare`` have failed.

    Only the total matters, so a chain of ``spare + 2`` states gives the true value. The sampler is
    not told: by default it sees 5²⁰ states, in 3,072,685 of which the farm is up.
    """

    def down(failed: Array) -> Array:
        return failed.sum(axis=1) > spare

    return RepairableSystem([{"count": servers, "failure": failure, "repair": 1.0}] * racks, down)


#: 1.8053271e-7: the system of three types is down before it is whole again.
three_types_down = three_types().goes_down()
#: 2.5854e-14: the farm is down before it is whole again.
farm_down = server_farm().goes_down()
