"""Measure rows: eblup, then each peer, one process after another."""

import statistics
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks import processes
from benchmarks.agreement import Agreement, compare
from benchmarks.contenders import EBLUP
from benchmarks.processes import Interpreters, Timing
from benchmarks.spec import FirstCall, Growth, Peer, Row, Work


@dataclass(frozen=True)
class Outcome:
    """What came of one contender. Without a timing, it failed or was skipped."""

    peer: Peer
    timing: Timing | None = None
    agreement: Agreement | None = None
    skipped: str | None = None

    @property
    def sound(self) -> bool:
        """False if the contender failed or disagrees with eblup."""
        if self.timing is None:
            return self.skipped is not None
        return self.agreement is None or self.agreement.agrees


class Bench:
    """Measures work, and each row once however many others rest on it."""

    def __init__(self, interpreters: Interpreters) -> None:
        self._interpreters = interpreters
        self._measured: dict[Row, list[Outcome]] = {}

    def measure(self, work: Work) -> list[Outcome]:
        """For a row, eblup and then its peers. For a growth, eblup at the two sizes.

        For a first call, eblup with an empty cache and with a kept one, and then the peer.
        """
        if isinstance(work, FirstCall):
            with tempfile.TemporaryDirectory() as scratch:
                rounds = [self._first(work, Path(scratch), k) for k in range(work.rounds)]
            return [_joined(outcomes) for outcomes in zip(*rounds, strict=True)]
        if isinstance(work, Growth):
            return [self.measure(row)[0] for row in (work.small, work.large)]
        if work not in self._measured:
            with tempfile.TemporaryDirectory() as scratch:
                ours = self._attempt(work, Peer(EBLUP), Path(scratch))
                peers = [self._race(work, peer, ours, Path(scratch)) for peer in work.peers]
            self._measured[work] = [self._per_replicate(work, one) for one in (ours, *peers)]
        return self._measured[work]

    def _first(self, work: FirstCall, scratch: Path, turn: int) -> list[Outcome]:
        ours, cache = Peer(EBLUP, calls=1), scratch / f"cache-{turn}"
        empty, kept = (self._attempt(work.row, ours, scratch, cache) for _ in range(2))
        variants = (replace(p, calls=1) for p in work.row.peers if p.contender == work.peer)
        peer = next(variants, Peer(work.peer, calls=1))
        return [empty, kept, self._race(work.row, peer, kept, scratch)]

    def _race(self, row: Row, peer: Peer, ours: Outcome, scratch: Path) -> Outcome:
        if peer.timed_in is not None:
            (same,) = (o for o in self.measure(peer.timed_in) if o.peer.contender == peer.contender)
            return replace(same, peer=peer, agreement=None)
        if reason := processes.why_missing(peer.contender, self._interpreters):
            print(f"  {peer.contender.name} skipped: {reason}", file=sys.stderr)
            return Outcome(peer, skipped=reason)
        theirs = self._attempt(row, peer, scratch)
        if theirs.timing is None or ours.timing is None or not row.peers:
            return theirs
        if peer.same_as:
            ours = self._attempt(row, Peer(EBLUP, calls=1, options=peer.same_as), scratch)
        reference = ours.timing.tables if ours.timing else []
        return replace(theirs, agreement=compare(reference, theirs.timing.tables, row))

    def _attempt(self, row: Row, peer: Peer, scratch: Path, cache: Path | None = None) -> Outcome:
        print(f"  {peer.contender.name}", file=sys.stderr)
        try:
            timing = processes.run(
                peer.contender,
                row,
                calls=peer.calls or row.calls,
                options={**row.options, **peer.options},
                interpreters=self._interpreters,
                scratch=scratch,
                cache=cache,
                one_thread=peer.one_thread,
            )
        except Exception as error:  # a full disk or a malformed result must not lose the other rows
            print(f"  {peer.contender.name} failed: {error!s}", file=sys.stderr)
            return Outcome(peer)
        return Outcome(peer, timing)

    def _per_replicate(self, row: Row, outcome: Outcome) -> Outcome:
        peer, timing = outcome.peer, outcome.timing
        if row.per_replicate_over is None or timing is None:
            return outcome
        bases = {one.peer.contender: one.timing for one in self.measure(row.per_replicate_over)}
        if (base := bases[peer.contender]) is None:
            return Outcome(peer)
        count = {**row.options, **peer.options}["replicates"]
        first, *later = timing.seconds
        extra = [first - base.seconds[0], *(seconds - base.warm for seconds in later)]
        return replace(outcome, timing=replace(timing, seconds=[s / count for s in extra]))


def _joined(rounds: tuple[Outcome, ...]) -> Outcome:
    """One contender's rounds as one call of their median time, unless any of them went wrong."""
    worst = min(rounds, key=lambda outcome: (outcome.timing is not None, outcome.sound))
    if worst.timing is None:
        return worst
    seconds = statistics.median(one.timing.seconds[0] for one in rounds if one.timing)
    return replace(worst, timing=replace(worst.timing, seconds=[seconds]))
