"""Measurements as the cells of tables."""

import os
import platform
import re
from collections.abc import Iterable
from pathlib import Path

from benchmarks.agreement import Agreement
from benchmarks.measure import Outcome
from benchmarks.processes import Timing
from benchmarks.spec import Bound, FirstCall, Growth, Row, Work

Cells = dict[str, str]

FIRST, PEERS = "The first call", "Beside the peers"
ALONE, GROWTH = "Time and memory at scale", "Ten times the size"
_TIMES = ["First", "Warm", "Calls", "Peak"]
COLUMNS = {
    FIRST: ["Work", "Peer", "Its time", "Empty", "Kept", "Ratio, empty", "Ratio, kept"],
    PEERS: ["Work", "Package", *_TIMES, "Ratio", "Gap"],
    ALONE: ["Work", *_TIMES],
    GROWTH: ["Work", "First", "Warm", "Peak", "Growth"],
}
VERDICT = ["Target", "Result"]
_FAILED = dict.fromkeys(["First", "Empty", "Result"], "**failed**")
_DISAGREES = dict.fromkeys(["Ratio", "Ratio, empty", "Ratio, kept", "Result"], "**disagrees**")


def table_of(work: Work) -> str:
    if isinstance(work, Row):
        return PEERS if work.peers else ALONE
    return GROWTH if isinstance(work, Growth) else FIRST


def cells(name: str, work: Work, outcomes: list[Outcome]) -> list[Cells]:
    """The lines of one piece of work, by column. Only the first has its name."""
    ours = outcomes[0].timing
    if isinstance(work, FirstCall):
        rows = [_first(work, *outcomes)]
    elif isinstance(work, Growth):
        rows = [_growth(outcomes[0], outcomes[1], work.limit)]
    else:
        rows = [_times(outcomes[0]) | _bound(ours, work.bound)]
        rows += [_times(outcome) | _race(outcome, ours) for outcome in outcomes[1:]]
    return [rows[0] | {"Work": f"`{name}` {work.title}"}, *rows[1:]]


def setting(outcomes: Iterable[Outcome]) -> dict[str, str]:
    """The versions and the hardware."""
    versions = {
        outcome.peer.contender.package: outcome.timing.version
        for outcome in outcomes
        if outcome.timing and outcome.timing.version
    }
    return {"Hardware": _hardware(), **versions}


def _times(outcome: Outcome) -> Cells:
    peer, timing = outcome.peer, outcome.timing
    note = outcome.skipped or peer.note
    cells = {"Package": peer.contender.name + (f" ({note})" if note else "")}
    if timing is None:
        return cells | ({"Result": "skipped"} if outcome.skipped else _FAILED)
    return cells | {
        "First": _duration(timing.seconds[0] * peer.scale),
        "Warm": _duration(timing.warm * peer.scale) if timing.seconds[1:] else "",
        "Calls": str(len(timing.seconds)),
        "Peak": "" if timing.peak_bytes is None else f"{timing.peak_bytes / 1e9:.2f} GB",
    }


def _race(outcome: Outcome, ours: Timing | None) -> Cells:
    if ours is None or outcome.timing is None:
        return {}
    ratio, target = outcome.timing.warm * outcome.peer.scale / ours.warm, outcome.peer.target
    cells = {"Ratio": f"{_figure(ratio)}x"}
    if target is not None:
        cells |= {"Target": f"{_figure(target)}x", "Result": _verdict(ratio >= target)}
    if outcome.agreement is not None:
        cells["Gap"] = _gap(outcome.agreement)
    return cells | ({} if outcome.sound else _DISAGREES)


def _first(work: FirstCall, empty: Outcome, kept: Outcome, peer: Outcome) -> Cells:
    if empty.timing is None or kept.timing is None:
        return _FAILED
    theirs, times = _times(peer), (empty.timing.warm, kept.timing.warm)
    cells = {"Peer": theirs["Package"], "Its time": theirs.get("First", "")}
    cells |= dict(zip(("Empty", "Kept"), map(_duration, times), strict=True))
    if peer.timing is None:
        return cells | {"Result": theirs["Result"]}
    cells["Target"], met = f"{_figure(work.empty)}x, {_figure(work.kept)}x", []
    for state, ours, target in zip(("empty", "kept"), times, (work.empty, work.kept), strict=True):
        cells[f"Ratio, {state}"] = f"{_figure(peer.timing.warm / ours)}x"
        met.append(_verdict(peer.timing.warm / ours >= target))
    return cells | ({"Result": ", ".join(met)} if peer.sound else _DISAGREES)


def _bound(ours: Timing | None, bound: Bound | None) -> Cells:
    if ours is None or bound is None:
        return {}
    targets, met = [bound.promise], True
    if bound.seconds is not None:
        targets.append(f"under {_duration(bound.seconds)}")
        met = max(ours.seconds) < bound.seconds
    if bound.gigabytes is not None:
        if ours.peak_bytes is None:
            return {"Result": "not measured"}
        limit = bound.gigabytes * 1e9 + bound.inputs * ours.input_bytes
        targets.append(f"under {_figure(limit / 1e9)} GB")
        met = met and ours.peak_bytes < limit
    return {"Target": ", ".join(filter(None, targets)), "Result": _verdict(met)}


def _growth(small: Outcome, large: Outcome, limit: float) -> Cells:
    if small.timing is None or large.timing is None:
        return _FAILED
    before, after = _times(small), _times(large)
    growth = large.timing.warm / small.timing.warm
    return {name: f"{before[name]} → {after[name]}" for name in _TIMES} | {
        "Growth": f"{_figure(growth)}x",
        "Target": f"at most {_figure(limit)}x",
        "Result": _verdict(growth <= limit),
    }


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _gap(agreement: Agreement) -> str:
    mse = "" if agreement.mse_gap is None else f", {agreement.mse_gap:.0e}"
    return f"{agreement.estimate_gap:.0e}{mse}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _duration(seconds: float) -> str:
    return f"{_figure(seconds)} s" if seconds >= 1 else f"{_figure(seconds * 1000)} ms"


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    parts = [model[1] if model else platform.processor(), f"{os.cpu_count()} logical cores"]
    if hasattr(os, "sysconf"):
        parts.append(f"{os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / 1e9:.0f} GB")
    return ", ".join(filter(None, [*parts, f"{platform.system()} {platform.machine()}"]))
