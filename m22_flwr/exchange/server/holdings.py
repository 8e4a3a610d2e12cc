"""What the server knows of each node: whether it has M22, and what it holds."""

import logging
import os
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from m22_flwr.arrays import Layout, Tensors
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.exchange.answers import Receipt, Refusal
from m22_flwr.log import Once, one_line
from m22_flwr.store.files import parse_cap
from m22_flwr.versions.version import Version

#: The environment variable that caps the server's memory for older versions, in MB.
CAP_VARIABLE = "M22_SERVER_MB"
# Unless it is set, the cap is so many models, or so many bytes if that is more.
_MOST_MODELS, _LEAST_CAP = 2, 2**30
# Tensors of zeros or ones match by chance. A base with less than this share is none.
_LEAST_BASE = 0.01
# Of the versions that a silent node may hold, the server keeps so many.
_MOST_UNCONFIRMED = 2


class Reads(Enum):
    """What a node has shown that it can read."""

    UNKNOWN = auto()
    BLOBS = auto()
    ARRAYS = auto()


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """A blob. `way` is "inquiry", or what it is built on: "whole", "base", "change" or "kept"."""

    way: str
    name: int
    blob: bytes
    #: The tensors of a base that it lists.
    listed: tuple[str, ...] = ()
    #: The name of the version that it builds on, or 0.
    held: int = 0
    #: What the node gets, and whether it is to keep that.
    version: Version | None = None
    keep: bool = False
    #: For some tensors, the first values of the node's model less the server's.
    errors: Tensors = field(default_factory=dict)


@dataclass
class Holding:
    reads: Reads = Reads.UNKNOWN
    #: How often only plain arrays have worked.
    strikes: int = 0
    #: The version that it has confirmed, and those that were sent since and may have arrived.
    version: Version | None = None
    unconfirmed: list[Version] = field(default_factory=list)
    #: The last of those, if its message may still be waiting in the node's queue.
    on_its_way: Version | None = None
    #: The tensors of the initial model that it has on its own. None until it is asked.
    base: frozenset[str] | None = None
    #: It has taken a round for over that was not, so it is no longer told when rounds end.
    has_wrong_clock: bool = False

    @property
    def expected(self) -> Version | None:
        """What it will hold when the next message reaches it. A node takes them in their order."""
        return self.on_its_way or self.version

    @property
    def versions(self) -> list[Version]:
        return [each for each in (self.version, *self.unconfirmed) if each]

    def forget(self, versions: Collection[Version]) -> None:
        self.version = None if self.version in versions else self.version
        self.on_its_way = None if self.on_its_way in versions else self.on_its_way
        self.unconfirmed = [each for each in self.unconfirmed if each not in versions]


class Holdings:
    """Each node's `Holding`, as its answers show it."""

    def __init__(self) -> None:
        #: Whether a node of this fleet has a base. None until one has said.
        self.has_bases: bool | None = None
        #: That of the model, of which a base is some share.
        self.layout: Layout = {}
        self._by_node: dict[int, Holding] = defaultdict(Holding)
        self._cap = parse_cap(CAP_VARIABLE, os.environ.get(CAP_VARIABLE))
        self._once = Once()

    def __getitem__(self, node: int) -> Holding:
        return self._by_node[node]

    def items(self) -> Iterator[tuple[int, Holding]]:
        return iter(self._by_node.items())

    def versions(self) -> list[Version]:
        """Those that nodes may hold, the newest first."""
        held = {version for each in self._by_node.values() for version in each.versions}
        return sorted(held, key=lambda version: -version.number)

    def trim(self, initial: Tensors) -> None:
        """Forget the oldest versions that do not fit the cap. Their nodes then get whole models."""
        versions = self.versions()
        cap: float = max(_MOST_MODELS * raw_bytes(self.layout), _LEAST_CAP)
        cap = cap if self._cap is None else self._cap
        seen, room = set(map(id, initial.values())), cap
        for place, version in enumerate(versions):
            arrays = {id(a): a for tensor in version.tensors.values() for a in tensor.arrays()}
            room -= sum(arrays[key].nbytes for key in arrays.keys() - seen) if place else 0
            seen |= arrays.keys()
            if room < 0:
                return self._forget(set(versions[place:]), cap)
        return None

    def confirm(self, node: int, delivery: Delivery, receipt: Receipt | None) -> None:
        """The node has built the model. With no `receipt`, other code has taken that out."""
        if receipt is not None and delivery.keep and not receipt.is_kept:
            text = (
                "M22: node %d cannot keep its copy of the model, so it is sent more bytes in each "
                "round. Give it the node config m22-state-mb with more megabytes, or "
                "m22-state-dir with a folder on a larger disk."
            )
            self._once.log("not kept", logging.WARNING, text, node)
        holding, receipt = self[node], receipt or Receipt()
        holding.reads = Reads.BLOBS
        if built := delivery.version:
            holding.forget([each for each in holding.versions if each.number <= built.number])
        holding.version = built if receipt.is_kept else None
        if receipt.has_base and holding.base is None and delivery.way == "whole":
            text = (
                "M22: node %d has a base, and was sent the whole model all the same, as asking it "
                "was not expected to save time. To have each node asked, give the strategy base=."
            )
            self._once.log("not asked", logging.INFO, text, node)
        if receipt.has_base:
            self.has_bases = True

    def refuse(self, node: int, delivery: Delivery, refusal: Refusal) -> None:
        """The node has said what it holds, or what it lacks."""
        holding, cause = self[node], one_line(refusal.cause)
        holding.reads = Reads.BLOBS
        if delivery.listed and refusal.blob is not None:  # A damaged blob shows nothing of a base.
            flags = zip(delivery.listed, refusal.base or "", strict=False)
            holding.base = self._recognised(node, {n for n, flag in flags if flag == "1"}, refusal)
            self.has_bases = self.has_bases or refusal.base is not None
        if delivery.way != "inquiry":
            # A copy of the very version that the blob built on must be damaged.
            named = (
                each for each in holding.versions if each.name == refusal.held != delivery.held
            )
            holding.version, holding.on_its_way = next(named, None), None
            level = logging.WARNING if refusal.is_lasting else logging.INFO
            text = "M22: node %d is sent the model again: %s"
            self._once.log((delivery.way, level), level, text, node, cause)

    def miss(self, node: int, delivery: Delivery, *, may_arrive: bool) -> None:
        """No answer has told what became of this delivery."""
        if not (delivery.keep and delivery.version):
            return
        holding = self[node]
        earlier = [each for each in holding.unconfirmed if each is not delivery.version]
        holding.unconfirmed = [*earlier, delivery.version][-_MOST_UNCONFIRMED:]
        holding.on_its_way = delivery.version if may_arrive else None

    def _forget(self, versions: set[Version], cap: float) -> None:
        for holding in self._by_node.values():
            holding.forget(versions)
        text = (
            "M22: the server may hold %.0f MB of older versions of the model, and that is used up. "
            "Nodes that were away for long are sent more bytes. Set the environment variable "
            f"{CAP_VARIABLE} to more megabytes."
        )
        self._once.log("cap", logging.WARNING, text, cap / 2**20)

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
