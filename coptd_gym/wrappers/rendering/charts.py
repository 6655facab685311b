"""What the charts beside a rollout show, gathered frame by frame."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.frames import Frames
from coptd_gym._core.observations import restore_all
from coptd_gym.agents.deep_cop_td import DeepCOPTD
from coptd_gym.agents.lscop import LSCOP
from coptd_gym.agents.reading import ratios_of, read_many, read_or_inf
from coptd_gym.pictures.canvas import Axis, Chart, Line, axis_around
from coptd_gym.pictures.colours import BEHAVIOR, TARGET, TRUTH, Style, agent_styles
from coptd_gym.pictures.estimates import ratio_range
from coptd_gym.reports.estimates import readable
from coptd_gym.reports.readings import Reading, known_readings
from coptd_gym.wrappers.live import Snapshot
from coptd_gym.wrappers.rendering.truth import UNKNOWN, Truth, truth_of
from coptd_gym.wrappers.single import OffPolicyEvaluationWrapper

_SAMPLE, _BINS = 256, 12
_NO_ESTIMATE = "There is no estimate yet."


class Schedule:
    """Says when the steps have grown by a factor, so that costly work becomes ever rarer."""

    def __init__(self, growth: float, first: int = 0) -> None:
        self._growth, self._next = growth, first

    def is_due(self, steps: int) -> bool:
        if steps < self._next:
            return False
        self._next = math.floor(steps * self._growth) + 1
        return True


class Charts:
    """The live estimate, the agents' values or else the gain, and the state ratio."""

    def __init__(self, run: OffPolicyEvaluationWrapper) -> None:
        self._run = run
        # LSCOP solves a linear system whenever it is read.
        is_costly = any(isinstance(each, LSCOP) for each in run.estimators.values())
        self._often, self._seldom = Schedule(1.1 if is_costly else 1.01), Schedule(1.1)
        self._truth = UNKNOWN
        self._truths: list[tuple[int, Truth]] = []
        self._values: dict[str, list[tuple[int, float]]] = {}
        self._states: tuple[Any, Array] | None = None  # Observations, and their numbers as rows.
        self._latest: Reading | None = None
        self._charts: list[Chart] = []

    def at(self, now: Snapshot, readings: Sequence[Reading]) -> list[Chart]:
        latest = readings[-1] if readings else None
        if not self._often.is_due(now.steps) and latest is self._latest:
            return self._charts
        if self._seldom.is_due(now.steps):
            self._truth = truth_of(self._run, now.gamma)
            self._truths.append((now.steps, self._truth))
            self._states = self._sample_states(now)
        self._latest, agents = latest, self._run.estimators
        self._charts = [
            self._estimate(now, readings),
            self._agents(now, agents) if agents else _gain(readings),
            self._ratio(agents),
        ]
        return self._charts

    def _true_line(self, now: Snapshot, values: list[float]) -> list[Line]:
        if not math.isfinite(values[-1]):
            return []
        steps = np.array([*(step for step, _ in self._truths), now.steps])
        return [
            Line(f"truth {values[-1]:.4g}", steps, np.array([*values, values[-1]]), TRUTH, "dashed")
        ]

    def _estimate(self, now: Snapshot, readings: Sequence[Reading]) -> Chart:
        quantity, known = known_readings(readings)
        if not known:
            return Chart("live estimate", "", [], remark=_NO_ESTIMATE)
        steps = np.array([each.step for each in known])
        value, low, high = np.array([each.target[quantity] for each in known]).T
        behavior = np.array([each.behavior[quantity] for each in known])
        lines = [
            Line(f"target {value[-1]:.4g}", steps, value, TARGET, band=(low, high)),
            Line(f"behavior {behavior[-1]:.4g}", steps, behavior, BEHAVIOR),
        ]
        if not now.asked:  # The truth is for the usual discount, and no horizon.
            truths = [each.quantities.get(quantity, math.nan) for _, each in self._truths]
            lines += self._true_line(now, truths)
        title = f"live estimate of the {readable(quantity)} ({known[-1].confidence})"
        return Chart(title, "steps", lines, _axis_for(lines))

    def _agents(self, now: Snapshot, agents: dict[str, Any]) -> Chart:
        lines = []
        for name, style in agent_styles(agents).items():
            history = self._values.setdefault(name, [])
            history.append((now.steps, self._value(now, agents[name])))
            steps, values = np.array(history).T
            last = values[-1]
            ending = "" if math.isnan(last) else " diverged" if math.isinf(last) else f" {last:.4g}"
            lines.append(_agent_line(name, steps, values, style, ending))
        lines += self._true_line(now, [each.value for _, each in self._truths])
        where = (
            "of the start states" if self._truth.long_run is None else "over the target's long run"
        )
        return Chart(
            f"each agent's value {where}", "steps", lines, remark="No agent has a value yet."
        )

    def _value(self, now: Snapshot, agent: Any) -> float:
        long_run = self._truth.long_run
        if isinstance(agent, DeepCOPTD):  # To read it in any other way would train it.
            return agent.fitted_start_value() if long_run is None else math.nan
        if long_run is not None and hasattr(agent, "value"):
            states = np.arange(len(long_run))
            return read_or_inf(lambda own: float(long_run @ read_many(own, "value", states)), agent)
        if now.steps and hasattr(agent, "start_value"):
            return read_or_inf(lambda own: own.start_value(), agent)
        return math.nan

    def _sample_states(self, now: Snapshot) -> tuple[Any, Array] | None:
        if self._truth.ratio is not None:
            states = np.flatnonzero(self._truth.ratio > 0)
            return states, states[:, None]
        log = self._run.live_run.log() if now.kept > _BINS and self._run.estimators else None
        if log is None or isinstance(log.obs, Frames):
            return None
        rows = log.obs[:: 1 + len(log) // _SAMPLE]
        return restore_all(log.observation_space, rows), rows.reshape(len(rows), -1).astype(float)

    def _ratio(self, agents: dict[str, Any]) -> Chart:
        title, truth = "state ratio: the target's visits over the behavior's", self._truth.ratio
        linear = {name: each for name, each in agents.items() if not isinstance(each, DeepCOPTD)}
        ratios = ratios_of(linear, self._states[0]) if self._states else {}
        if self._states is None or not ratios:
            return _estimated_ratio(title, self._latest)
        styles, rows = agent_styles(agents), self._states[1]
        if truth is None:
            entry, x, ratios = _along_one_entry(rows, ratios)
            label = f"observation[{entry}]" if rows.shape[1] > 1 else "observation"
        else:
            label, x = "state", rows[:, 0]
        lines = [_agent_line(name, x, each, styles[name]) for name, each in ratios.items()]
        if truth is None:
            return Chart(title, label, lines)
        lines.append(Line("truth", x, truth[x], TRUTH, "dots"))
        return Chart("state ratio, target over behavior", label, lines, Axis(*ratio_range(truth)))


def _agent_line(name: str, x: Array, y: Array, style: Style, ending: str = "") -> Line:
    label = f"{name}"[:24] + ending
    return Line(label, x, y, style.color, "solid" if style.linestyle == "-" else "dashed")


def _axis_for(lines: list[Line]) -> Axis:
    """The first estimates are wild, so the later ones set the scale."""
    parts = [part[len(part) // 2 :] for each in lines for part in (each.y, *(each.band or ()))]
    return axis_around(np.concatenate(parts))


def _gain(readings: Sequence[Reading]) -> Chart:
    quantity, known = known_readings(readings)
    if not known:
        return Chart("gain over the behavior", "", [], remark=_NO_ESTIMATE)
    steps = np.array([each.step for each in known])
    value, low, high = np.array([each.gain[quantity] for each in known]).T
    lines = [
        Line(f"gain {value[-1]:.4g}", steps, value, TARGET, band=(low, high)),
        Line("no gain", steps, np.zeros(len(steps)), BEHAVIOR, "dashed"),
    ]
    return Chart(
        f"gain in {readable(quantity)} over the behavior", "steps", lines, _axis_for(lines)
    )


def _estimated_ratio(title: str, latest: Reading | None) -> Chart:
    """The ratio that the live estimate found, where no agent has one."""
    if latest is None or latest.visits is None:
        return Chart(title, "", [], remark=_NO_ESTIMATE)
    visits = latest.visits
    seen = visits.behavior > 0.05 / len(visits.behavior)  # A rare state's ratio is mostly noise.
    middles = (visits.edges[1:] + visits.edges[:-1])[seen] / 2
    ratio = visits.target[seen] / visits.behavior[seen]
    return Chart(
        title,
        visits.label,
        [Line("live estimate", middles, ratio, TARGET)],
        axis_around(np.append(ratio, [0, 1]), 0.03),
    )


def _along_one_entry(rows: Array, ratios: dict[str, Array]) -> tuple[int, Array, dict[str, Array]]:
    """Each agent's mean ratio in bins along the entry on which the first agent's varies most."""

    def binned(entry: int, values: Array) -> Array:
        order = np.argsort(rows[:, entry], kind="stable")
        return values[order[: len(order) // _BINS * _BINS]].reshape(_BINS, -1).mean(axis=1)

    first = next(iter(ratios.values()))
    entry = int(np.argmax([binned(each, first).std() for each in range(min(rows.shape[1], 32))]))
    return (
        entry,
        binned(entry, rows[:, entry]),
        {name: binned(entry, each) for name, each in ratios.items()},
    )
