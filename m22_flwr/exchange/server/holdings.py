"""What the server knows of each node: what it can read, and what it holds."""

import logging
import os
import weakref
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from m22_flwr.arrays import Array, Layout, Tensors
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.exchange.answers import Receipt, Refusal
from m22_flwr.log import Once, one_line
from m22_flwr.store.files import parse_cap
from m22_flwr.store.lazy import Stream, whole
from m22_flwr.store.scratch import Scratch, Stored

#: The environment variable that caps the nodes' copies on the server's disk, in MB.
CAP_VARIABLE = "M22_SERVER_MB"
# Tensors of zeros or ones match by chance. A base with less than this share is none.
_LEAST_BASE = 0.01


class Reads(Enum):
    """What a node has shown that it can read."""

    UNKNOWN = auto()
    BLOBS = auto()
    BLOBS_V1 = auto()
    ARRAYS = auto()


@dataclass(eq=False, kw_only=True)
class ServerCopy:
    """The server's own record of a copy. It lasts while a node or a transfer refers to it."""

    name: int
    #: The server's model that it stands for: its identity, its version in the history, its round.
    identity: str
    version: int
    round: int
    #: Whether it is that model, bit for bit.
    shared: bool
    #: That of its noise, from which the noise of a change to it derives.
    seed: int
    #: The bits that the planner had added to the downlink when its first ancestor was made.
    finer_bits: float
    #: On disk. With no room there, the newest copy is in memory, and others are None.
    arrays: Tensors | Stored | None = None

    def load(self) -> Tensors | None:
        return self.arrays.tensors() if isinstance(self.arrays, Stored) else self.arrays


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """A blob. `way` is "inquiry", or what it is built on: "whole", "base", "change" or "kept"."""

    way: str
    name: int
    blob: bytes
    #: The tensors of a base that it lists.
    listed: tuple[str, ...] = ()
    #: What the node will hold, if it is to keep the result.
    copy: ServerCopy | None = None
    #: For a few tensors, the first values of the node's model less the server's.
    error: Mapping[str, Array] = field(default_factory=dict)


@dataclass
class Holding:
    reads: Reads = Reads.UNKNOWN
    #: Whether it has said that it reads version 3 of the blob.
    reads_steps: bool = False
    #: How often only plain arrays have worked.
    strikes: int = 0
    copy: ServerCopy | None = None
    #: The tensors of the initial model that it has on its own. None until it is asked.
    base: frozenset[str] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"copy": None}  # Nodes move on while a pickled strategy rests.


class Copies:
    """Keeps the copies on disk, up to a cap."""

    def __init__(self) -> None:
        self._scratch = Scratch(parse_cap(CAP_VARIABLE, os.environ.get(CAP_VARIABLE)))
        self._in_memory: weakref.ref[ServerCopy] | None = None
        self._once = Once()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def has_room(self, model: Layout) -> bool:
        """Whether one more copy fits. The log says so once if it does not."""
        if not (fits := self._scratch.has_room(raw_bytes(model))):
            text = (
                "M22: the server's disk may hold %.0f MB of nodes' copies, and that is used up. "
                "Nodes without a copy are sent more bytes. Set the environment variable "
                f"{CAP_VARIABLE} to more megabytes, or name a larger disk in TMPDIR."
            )
            self._once.log(
                "cap", logging.WARNING, text, self._scratch.cap(raw_bytes(model)) / 2**20
            )
        return fits

    def hold(self, copy: ServerCopy, model: Stream) -> Tensors | None:
        """Make `model` the arrays of `copy`, and return them."""
        copy.arrays = self._scratch.put(model)
        if copy.arrays is None:
            if self._in_memory and (last := self._in_memory()) is not None:
                last.arrays = None
            copy.arrays, self._in_memory = whole(model), weakref.ref(copy)
        return copy.load()


class Holdings:
    """Each node's `Holding`, as its answers show it."""

    def __init__(self) -> None:
        #: Whether a node of this fleet has a base. None until one has said.
        self.has_bases: bool | None = None
        #: Whether a node has answered a blob, and cannot read steps.
        self.has_older_nodes = False
        #: That of the model, of which a base is some share.
        self.layout: Layout = {}
        self._by_node: dict[int, Holding] = defaultdict(Holding)
        self._asked: set[int] = set()
        self._connected = 0
        self._once = Once()

    def __getitem__(self, node: int) -> Holding:
        return self._by_node[node]

    def expect(self, nodes: Collection[int], connected: int) -> None:
        """These of so many connected nodes are about to be sent the model."""
        self._asked.update(nodes)
        self._connected = connected

    def state(self) -> dict[str, Any]:
        """Once all nodes have been asked, those known only from before a restart are gone."""
        are_all_asked = 0 < self._connected <= len(self._asked)
        gone = self._by_node.keys() - self._asked if are_all_asked else set()
        kept = {node: each for node, each in self._by_node.items() if node not in gone}
        copies = {each.copy.name: each.copy for each in kept.values() if each.copy}
        return {
            "has_bases": self.has_bases,
            "stepping": [node for node, each in kept.items() if each.reads_steps],
            "copies": [vars(copy) | {"arrays": copy.load()} for copy in copies.values()],
            "holdings": [
                [node, each.reads.name, each.copy and each.copy.name, _listed(each.base)]
                for node, each in kept.items()
            ],
        }

    def restore(self, state: dict[str, Any], disk: Copies) -> None:
        self.has_bases, copies = state["has_bases"], {}
        for saved in state["copies"]:
            if saved["arrays"] is not None:
                copy = copies[saved["name"]] = ServerCopy(**saved | {"arrays": None})
                disk.hold(copy, saved["arrays"])
        for node, reads, name, base in state["holdings"]:
            self._by_node[node] = Holding(
                reads=Reads[reads],
                reads_steps=node in state["stepping"],
                copy=copies.get(name),
                base=None if base is None else frozenset(base),
            )

    def confirm(self, node: int, delivery: Delivery, receipt: Receipt | None) -> None:
        """The node has built the model. With no `receipt`, other code has taken that out."""
        if receipt is not None and delivery.copy and Receipt.KEPT not in receipt:
            text = (
                "M22: node %d cannot keep its copy of the model, so it is sent more bytes in each "
                "round. Give it the node config m22-state-mb with more megabytes, or "
                "m22-state-dir with a folder on a larger disk."
            )
            self._once.log("not kept", logging.WARNING, text, node)
        holding = self[node]
        if receipt is not None:
            self._note_release(holding, reads_steps=Receipt.READS_STEPS in receipt)
        receipt = receipt or Receipt(0)
        if holding.reads is not Reads.BLOBS_V1:
            holding.reads = Reads.BLOBS
        holding.copy = delivery.copy if Receipt.KEPT in receipt else None
        if Receipt.HAS_BASE in receipt:
            self.has_bases = True

    def refuse(self, node: int, delivery: Delivery, refusal: Refusal) -> None:
        """The node has said what it holds, or what it lacks."""
        holding, cause = self[node], one_line(refusal.cause)
        holding.reads = Reads.BLOBS
        self._note_release(holding, reads_steps=refusal.reads_steps)
        if delivery.listed and refusal.blob is not None:  # A damaged blob shows nothing of a base.
            flags = zip(delivery.listed, refusal.base or "", strict=False)
            holding.base = self._recognised(node, {n for n, flag in flags if flag == "1"}, refusal)
            self.has_bases = self.has_bases or refusal.base is not None
        if delivery.way != "inquiry":
            holding.copy = None
            level = logging.WARNING if refusal.is_lasting else logging.INFO
            text = "M22: node %d is sent the model again: %s"
            self._once.log((delivery.way, level), level, text, node, cause)

    def _note_release(self, holding: Holding, *, reads_steps: bool) -> None:
        holding.reads_steps = reads_steps
        self.has_older_nodes |= not reads_steps

    def _recognised(self, node: int, names: set[str], refusal: Refusal) -> frozenset[str]:
        layout = self.layout
        share = sum(layout[name].nbytes for name in names) / raw_bytes(layout)
        if refusal.base is not None and share < _LEAST_BASE:
            text = (
                "M22: the base of node %d matches nothing of the server's initial model, so the "
                "node is sent all of it. %s"
            )
            advice = (
                "Check that both sides load the same weights. A server that resumes from a "
                "checkpoint needs them too, as base=."
            )
            cause = one_line(refusal.cause)
            self._once.log("no base", logging.WARNING, text, node, f"{cause}." if cause else advice)
        elif refusal.base is not None:
            text = "M22: node %d holds %.1f%% of the initial model already, in %d of %d tensors."
            values = node, 100 * share, len(names), len(layout)
            self._once.log(len(names), logging.INFO, text, *values)
        return frozenset(names if share >= _LEAST_BASE else ())


def _listed(names: frozenset[str] | None) -> list[str] | None:
    return None if names is None else sorted(names)
