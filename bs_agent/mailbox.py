"""Data that has come before its step, and data that was sent and may be asked for again."""

from protocol.messages import Ask, Data

Place = tuple[int, int]
"""A block, and a step in it."""
SentData = dict[int, dict[tuple[int, int], tuple[Data, int]]]
"""By block, then by step and receiver: each message, with its count of values."""


class Mailbox:
    def __init__(self, stations: int, sent: SentData):
        self.early: dict[tuple[int, Place, int], Data] = {}
        """By run, place and sender."""
        self._room = 64 * (stations + 16)
        self._sent = sent

    def put(self, sender: int, data: Data) -> None:
        if len(self.early) > self._room:
            self.early.pop(next(iter(self.early)))  # whatever is needed gets asked for again
        self.early.setdefault((data.run, (data.block, data.step), sender), data)

    def has(self, run: int, place: Place, sender: int) -> bool:
        return (run, place, sender) in self.early

    def take(self, run: int, place: Place, sender: int) -> Data | None:
        return self.early.pop((run, place, sender), None)

    def file(self, to: int, data: Data, values: int) -> None:
        self._sent.setdefault(data.block, {})[data.step, to] = data, values

    def find(self, asker: int, ask: Ask) -> tuple[Data, int] | None:
        """The message that was asked for, and its count of values, if it has been sent."""
        return self._sent.get(ask.block, {}).get((ask.step, asker))

    def move_on(self, block: int) -> None:
        """A peer can lag by one block, in the steps after its report, but never by two."""
        for old in [old for old in self._sent if old < block - 1]:
            del self._sent[old]
        self.early = {key: data for key, data in self.early.items() if data.block >= block}
