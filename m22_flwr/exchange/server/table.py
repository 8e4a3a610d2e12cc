"""The table of transfers in flight. It alone matches answers with them, and judges lateness."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from m22_flwr.arrays import Tensors
from m22_flwr.exchange.answers import Receipt, Refusal, with_state
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.instructions import Instructions
from m22_flwr.exchange.server.holdings import Delivery
from m22_flwr.exchange.stopwatch import Stopwatch

TRAIN = "train"
EVALUATE = "evaluate"
#: A reply to training may come this many rounds late. Until then, its model is held.
MAX_LATENESS = 10
# Where no reply can be taken until all are in, inquiries wait for this share of the time.
_INQUIRY_SHARE = 0.25
# And no longer than this, since a program that sends its own messages does not tell its timeout.
_INQUIRY_SECONDS = 120.0


@dataclass(kw_only=True, eq=False)
class Try:
    """One sending. With no `delivery`, the model goes as plain arrays."""

    delivery: Delivery | None
    size: int
    #: Gives the message's id, which a grid sets when it sends.
    message_id: Callable[[], str] = str
    #: Whether a later phase has begun with no answer to it.
    is_missed: bool = False

    @property
    def way(self) -> str:
        return self.delivery.way if self.delivery else "plain"

    @property
    def is_inquiry(self) -> bool:
        return self.way == "inquiry"


@dataclass(kw_only=True, eq=False)
class Transfer:
    """One message and its reply, with all tries. An adapter gives the fields up to `expires`."""

    node: int
    kind: str
    round: int
    model: GlobalModel
    #: The bytes of arrays that are not NumPy's, and so travel as they are.
    other_bytes: int = 0
    #: The norm to which the node was told to clip its update.
    max_norm: float | None = None
    #: The message in the adapter's own terms.
    original: object = None
    #: Whether nothing would read a reply that comes after the deadline.
    expires: bool = False
    #: On the monotonic clock. No try is sent after it.
    deadline: float | None = None
    #: Its place among the round's messages, which unlike a node's id is the same in each run.
    place: int = 0
    instructions: Instructions | None = None
    tries: list[Try] = field(default_factory=list)
    #: The array bytes of answers that led to another try.
    spent_bytes: int = 0
    #: An error that may be the app's own, or that of a node without M22.
    unexplained: "Answer | None" = None
    #: Its row among the ledger's messages, and whether it is listed among the trainings yet.
    row: int = 0
    is_listed: bool = False
    #: When it was made, on the monotonic clock, and what the server's coding has taken since.
    opened: float = field(default_factory=lambda: time.monotonic())
    coding: Stopwatch = field(default_factory=Stopwatch)

    def has_tag(self, tag: int | None) -> bool:
        """A node that got plain arrays mixes their checksum into the tag that it was given."""
        if self.instructions is None or tag is None:
            return False
        checksum = 0 if self.tries[-1].delivery else self.model.seed
        return with_state(tag ^ checksum, 0) == self.instructions.tag


@dataclass(kw_only=True, eq=False)
class Answer:
    """What came back: a `payload`, plain `arrays`, `unreadable` ones, a refusal or an error."""

    node: int
    kind: str
    #: The id of the message that it answers, where the API tells.
    reply_to: str = ""
    #: The bytes of all arrays. `side_bytes` of them are further records, beside the model.
    size: int = 0
    side_bytes: int = 0
    payload: bytes | None = None
    tag: int | None = None
    arrays: Tensors = field(default_factory=dict)
    unreadable: str | None = None
    error: str | None = None
    #: The error came without a node, so it may be another's.
    is_guessed: bool = False
    #: It is masked for secure aggregation, so there is nothing to check or decode.
    is_masked: bool = False
    #: No try can help: the node is gone, or its app has said that it cannot do this.
    is_final: bool = False
    refusal: Refusal | None = None
    receipt: Receipt | None = None
    #: The weight that the strategy gives it.
    weight: float = 1.0
    #: The reply in the adapter's own terms.
    original: object = None
    #: On the monotonic clock.
    arrived: float = field(default_factory=lambda: time.monotonic())


class Table:
    """The transfers that await an answer, by node, the oldest first."""

    def __init__(self) -> None:
        self._rows: dict[int, list[Transfer]] = defaultdict(list)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # What is in flight belongs to this process.

    def __iter__(self) -> Iterator[Transfer]:
        return iter([transfer for own in self._rows.values() for transfer in own])

    def __contains__(self, transfer: Transfer) -> bool:
        return transfer in self._rows.get(transfer.node, ())

    def add(self, transfer: Transfer) -> None:
        self._rows[transfer.node].append(transfer)

    def remove(self, transfer: Transfer) -> None:
        self._rows[transfer.node].remove(transfer)
        if not self._rows[transfer.node]:
            del self._rows[transfer.node]

    def match(self, answers: Sequence[Answer]) -> list[tuple[Transfer, Try] | None]:
        """The try that each answer belongs to. No try gets two.

        The message's id tells, or else the blob's name or the payload's tag. An answer with none
        of these belongs to its node's newest transfer, unless their ids are known to differ.
        """
        by_id = self._by_id({answer.node for answer in answers})
        if any(answer.reply_to and answer.reply_to not in by_id for answer in answers):
            by_id = self._by_id(self._rows)  # The SuperLink answers for a node that is gone.
        found: list[tuple[Transfer, Try] | None] = [None] * len(answers)
        taken: set[Try] = set()
        for is_guess in (False, True):
            for place, answer in enumerate(answers):
                if found[place] is not None:
                    continue
                if answer.reply_to and answer.reply_to in by_id:
                    candidates = [by_id[answer.reply_to]]
                else:
                    candidates = self._candidates(answer, is_guess=is_guess)
                found[place] = next((pair for pair in candidates if pair[1] not in taken), None)
                if (pair := found[place]) is not None:
                    taken.add(pair[1])
        return found

    def expire(self, number: int) -> None:
        """Forget the transfers whose replies would be too late in this round."""
        for transfer in self:
            lateness = MAX_LATENESS if transfer.kind == TRAIN else 1
            if not 0 <= number - transfer.round <= lateness:
                self.remove(transfer)

    @staticmethod
    def deadline(timeout: float | None) -> float | None:
        return None if timeout is None else time.monotonic() + timeout

    @staticmethod
    def time_left(transfers: Sequence[Transfer]) -> float | None:
        """How long to wait for these, in seconds. None is for ever."""
        deadlines = [each.deadline for each in transfers if each.deadline is not None]
        if not deadlines or len(deadlines) < len(transfers):
            return None
        return max(max(deadlines) - time.monotonic(), 0.0)

    @staticmethod
    def inquiry_wait(seconds: float | None) -> float | None:
        """How much of the time that is left may go to inquiries, where nothing else can be sent."""
        return None if seconds is None else min(seconds * _INQUIRY_SHARE, _INQUIRY_SECONDS)

    def _by_id(self, nodes: Iterable[int]) -> dict[str, tuple[Transfer, Try]]:
        transfers = (transfer for node in nodes for transfer in self._rows.get(node, ()))
        return {each.message_id(): (t, each) for t in transfers for each in t.tries}

    def _candidates(self, answer: Answer, *, is_guess: bool) -> list[tuple[Transfer, Try]]:
        own = [each for each in self._rows.get(answer.node, ()) if each.kind == answer.kind]
        if answer.refusal and answer.refusal.blob:
            tries = ((transfer, each) for transfer in own for each in transfer.tries)
            return [(t, each) for t, each in tries if _name(each) == answer.refusal.blob]
        if not is_guess:
            return [(each, each.tries[-1]) for each in own if each.has_tag(answer.tag)]
        if answer.reply_to:
            own = [each for each in own if not each.tries[-1].message_id()]
        # A payload that no tag explains must not use up a transfer whose reply may yet come.
        return [(each, each.tries[-1]) for each in own[::-1][: 1 if answer.payload else None]]


def _name(each: Try) -> int | None:
    return each.delivery.name if each.delivery else None
