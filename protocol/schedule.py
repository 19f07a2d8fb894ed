"""A method's phases, as one node lives them: when it acts, whom it tells, whom it waits for."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from cobeam_maths.interface import Phase


@dataclass(frozen=True, slots=True)
class Step:
    index: int
    phase: Phase
    acts: bool
    gains_to: tuple[int, ...]
    """From the next station on: in turn-taking, that is the one that everyone waits for."""
    values_to: tuple[int, ...]
    gains_from: frozenset[int]
    values_from: frozenset[int]
    senders: tuple[int, ...]


@dataclass(frozen=True)
class Neighbourhood:
    """The stations that a node deals with in a block.

    Gains flow from an interferer to the station whose user it disturbs, and values flow back.
    """

    me: int
    stations: int
    absent: Collection[int] = ()
    interferers: Collection[int] | None = None
    """The stations whose gains this one hears. None means all."""
    victims: Collection[int] | None = None
    """The stations that hear this one's gains. None means all."""

    @property
    def members(self) -> Collection[int]:
        if self.interferers is None or self.victims is None:
            return range(self.stations)
        return {self.me, *self.interferers, *self.victims}

    def reversed(self) -> "Neighbourhood":
        """The same stations, for phases whose values flow the way that gains do."""
        return replace(self, interferers=self.victims, victims=self.interferers)

    def steps(
        self, phases: Iterable[tuple[int, Phase]], movers: Collection[int] | None = None
    ) -> list[Step]:
        """Those of the numbered phases in which this node has a part.

        In a thinned round, `movers` are the only stations that change their beams.
        """
        steps = (self._step(index, phase, movers) for index, phase in phases)
        return [step for step in steps if step.acts or step.senders]

    def _step(self, index: int, phase: Phase, only_movers: Collection[int] | None) -> Step:
        everyone = range(self.stations)
        movers = everyone if isinstance(phase.movers, str) else phase.movers
        to = everyone if isinstance(phase.to, str) else phase.to
        if phase.act and phase.gains and only_movers is not None:
            movers = {node for node in only_movers if node in movers}
        acts = self.me in movers
        values_to = self._among(to, self.interferers) if acts else ()
        if acts and not phase.gains and not values_to and phase.to != "all":
            # It sits out if it was only to tell stations that are absent, or not its neighbours.
            acts = all(node == self.me for node in to)
        gains_to = self._among(everyone, self.victims) if acts and phase.gains else ()
        gains_from = self._among(movers, self.interferers) if phase.gains and self.me >= 0 else ()
        values_from = self._among(movers, self.victims) if self.me in to else ()
        return Step(
            index,
            phase,
            acts,
            tuple(sorted(gains_to, key=lambda node: (node < self.me, node))),
            values_to,
            frozenset(gains_from),
            frozenset(values_from),
            tuple(sorted({*gains_from, *values_from})),
        )

    def _among(self, nodes: Collection[int], only: Collection[int] | None) -> tuple[int, ...]:
        """The others among `nodes` that are present, and in `only` or not stations at all."""
        if only is not None and isinstance(nodes, list | tuple):
            nodes = [node for node in nodes if node < 0 or node in only]
        elif only is not None:  # `nodes` may be nearly every station, and is not gone through
            nodes = [node for node in sorted(only) if node in nodes]
        return tuple(int(node) for node in nodes if node != self.me and node not in self.absent)
