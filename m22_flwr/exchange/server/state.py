"""What a restarted server needs to go on. Version 2 of a `state_dict` has this tree:

    round      the last round that began
    ledger     `columns`, `rows` of cells or null, and the rows of the `trainings` in their order
    price      the fields of `planner.price.Price`
    downlink   null, or:
        initial    the tensors that nodes hold as their base, by name
        bases      for each node that was asked: its id, and the names of the tensors that it has
        name       that of the newest version that a node holds, or 0
        version    its arrays, as in `versions.cache`
        is_reproducible  see `Version`
        nodes      the ids of the nodes that hold it

Of version 1, the round and the ledger are read. Its nodes get the model afresh.
"""

from dataclasses import asdict, replace
from typing import Any

from m22_flwr.exchange.server.downlink import Downlink
from m22_flwr.exchange.server.holdings import Reads
from m22_flwr.ledger import Ledger
from m22_flwr.planner.price import Price
from m22_flwr.planner.probe import Undoing
from m22_flwr.store.lazy import whole
from m22_flwr.versions import cache
from m22_flwr.versions.version import Version


def saved(number: int, ledger: Ledger, price: Price, downlink: Downlink | None) -> dict[str, Any]:
    has_begun = downlink is not None and (downlink.history.model or downlink.restored)
    return {
        "round": number,
        "ledger": ledger._state(),
        "price": asdict(price),
        "downlink": _saved_downlink(downlink) if downlink and has_begun else None,
    }


def upgraded(version: int, tree: dict[str, Any]) -> dict[str, Any]:
    """A tree of any version as one of version 2."""
    if version > 1:
        return tree
    old = tree["downlink"] or {}
    nothing = {"bases": [], "name": 0, "version": {}, "is_reproducible": True, "nodes": []}
    return {
        "round": tree["round"],
        "ledger": tree["accounts"]["ledger"],
        "price": asdict(Price()),
        "downlink": nothing | {"initial": old["initial"]} if old else None,
    }


def restored_price(fields: dict[str, Any]) -> Price:
    undoing = Undoing(*fields["undoing"]) if fields["undoing"] else None
    return replace(Price(**fields), undoing=undoing)


def restore_downlink(downlink: Downlink, tree: dict[str, Any]) -> None:
    downlink.initial, holdings = tree["initial"] or downlink.initial, downlink.holdings
    for node, names in tree["bases"]:
        holdings[node].base = frozenset(names)
    if tree["name"]:
        tensors = cache.from_arrays(tree["version"])
        downlink.restored = Version(tensors, 0, tree["name"], tree["is_reproducible"])
    for node in tree["nodes"]:
        holdings[node].version, holdings[node].reads = downlink.restored, Reads.BLOBS


def _saved_downlink(downlink: Downlink) -> dict[str, Any]:
    holdings = dict(downlink.holdings.items())
    held = [each.version for each in holdings.values() if each.version]
    newest = max(held, key=lambda version: version.number, default=None)
    return {
        "initial": dict(downlink.initial) if any(each.base for each in holdings.values()) else {},
        "bases": [[n, sorted(each.base)] for n, each in holdings.items() if each.base is not None],
        "name": newest.name if newest else 0,
        "version": whole(cache.to_arrays(newest.tensors)) if newest else {},
        "is_reproducible": newest is None or newest.is_reproducible,
        "nodes": [node for node, each in holdings.items() if newest and each.version is newest],
    }
