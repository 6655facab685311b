"""What an agent remembers of its steps, and its `estimate` from them."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import jumps
from coptd_gym._core.frames import Part
from coptd_gym._core.observations import (
    Space,
    has_text,
    restore_all,
    space_from_json,
    space_to_json,
)
from coptd_gym.agents.steps import Block
from coptd_gym.evaluation.methods.interface import Finding, Options
from coptd_gym.evaluation.pipeline import LEAST_STEPS, Evaluation
from coptd_gym.evaluation.reporting import unknown_report
from coptd_gym.features.rows import spelled_out
from coptd_gym.logs.episodes.settling import repaired
from coptd_gym.logs.kept import KeptSteps
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.transitions import Transitions
from coptd_gym.reports.estimates import Confidence
from coptd_gym.reports.report import Report

_COLUMNS = ("obs", "reward", "next_obs", "terminated", "truncated", "rho", "first", "stream")
_MOST_STEPS, _MOST_NUMBERS = 100_000, 2**21  # These keep a checkpoint under about 35 MB.
_CHANGED = Finding(
    "changed_target",
    "The target changed while the agent learned, so this is the value of a mix of targets. For the "
    "target as it is now, use the wrapper's estimate().",
)


class Recent:
    """The features of all start states, summed, and the latest steps.

    Attributes:
        space: It rebuilds tuple and dict observations.
        has_old_targets: Whether the target is known to have changed during the steps.
    """

    def __init__(self) -> None:
        self.start_features, self.starts = np.zeros(0), 0
        self.space: Space | None = None
        self.has_old_targets = False
        self._kept: KeptSteps | None = None

    def count_starts(self, block: Block, n_features: int) -> None:
        if block.start.any():
            rows = np.flatnonzero(block.start)
            phi = block.phi
            chosen = (
                phi._replace(indices=phi.indices[rows])
                if phi.lookup is None
                else phi._replace(lookup=phi.lookup[rows])
            )
            if not self.starts:
                self.start_features = np.zeros(n_features)
            np.add.at(self.start_features, *(each.ravel() for each in spelled_out(chosen)))
            self.starts += len(rows)

    def keep(self, columns: dict[str, Array]) -> None:
        """Images and text are not kept, since too few would fit to be of use."""
        if self._kept is None:
            shape = columns["obs"].shape[1:]
            if Part(shape, "").is_image or (self.space and has_text(self.space)):
                return
            self._kept = KeptSteps(min(_MOST_STEPS, _MOST_NUMBERS // math.prod(shape)), 0)
        self._kept.add_columns({name: columns[name] for name in _COLUMNS})

    def log(self) -> Transitions | None:
        """The latest steps, with a gap marked wherever one does not follow from the last."""
        if self._kept is None:
            return None
        columns: Any = self._kept.columns()
        order = np.argsort(columns["stream"], kind="stable")
        columns = {name: each[order] for name, each in columns.items()}
        if len(order) > 1:
            columns["first"][1:] |= jumps(columns["obs"], columns["next_obs"]) & (
                np.diff(columns["stream"]) == 0
            )
        if not (columns["obs"] % 1).any():  # Single steps are held as floats.
            columns |= {name: columns[name].astype(np.int64) for name in ("obs", "next_obs")}
        return Transitions(
            action=np.zeros(len(order), int),
            action_space=spaces.Discrete(1),
            observation_space=self.space,
            **columns,
        )

    def contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        content = {
            "starts": self.starts,
            "space": space_to_json(self.space),
            "has_old_targets": self.has_old_targets,
        }
        arrays = {
            "start_features": self.start_features,
            **(self._kept.columns() if self._kept else {}),
        }
        return content, {f"recent.{name}": each for name, each in arrays.items()}

    def restore(self, content: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.starts, self.has_old_targets = content["starts"], content["has_old_targets"]
        self.start_features = arrays["recent.start_features"]
        self.space = space_from_json(content["space"])
        if "recent.rho" in arrays:
            self.keep({name: arrays[f"recent.{name}"] for name in _COLUMNS})


def linear_estimate(self: Any, *, level: float = 0.95) -> Report:
    """The target's returns with intervals, by least squares on the agent's features.

    >>> import coptd_gym as cg
    >>> log = cg.collect("FrozenLake-v1", cg.Uniform(), 30_000, seed=0)
    >>> agent = cg.COPTD(cg.OneHot(16))
    >>> agent.update_many(log.for_target([0.1, 0.4, 0.4, 0.1]))
    >>> report = agent.estimate()
    >>> report.is_better, list(report.methods)
    ('yes', ['linear', 'agent'])

    The report's own figures do not use the agent's weights, and so do not depend on its step sizes.
    Values and state ratios are fitted afresh on its latest 100,000 steps.

    `methods["agent"]` is what the agent's own weights say. Its discounted return is
    `start_value()`. Its episode return and average reward weight the kept rewards by `ratio`. Their
    intervals are wide enough to hold those of the fresh fit.

    Args:
        level: The chance with which each interval should hold the truth.

    Raises:
        ValueError: If the observations are images or text. Use the wrapper's `estimate` for those.
    """
    confidence, _, recent = Confidence.checked(level), self.steps, self.checkpoint_state.recent
    log = recent.log()
    if log is None and recent.starts:
        raise ValueError(
            "A linear agent keeps no images or text. Use the wrapper's estimate(), or DeepCOPTD."
        )
    if log is None or len(log) < LEAST_STEPS:
        reason = "The agent has too few steps to say anything. Give it more."
        return unknown_report(reason, log, self.gamma, confidence)
    features = tuple({id(each): each for each in (self.features, self.ratio_features)}.values())
    options = Options(self.gamma, "linear", features, is_cross_checked=False)
    found = Evaluation(repaired(log), [None], None, options).results()
    (result,) = found.warned(_CHANGED if recent.has_old_targets else None).results
    own = {} if self.diverged else _own_figures(self, found.data)
    by_agent = {
        name: each._replace(value=own[name], bias=0.0).covering(each)
        if math.isfinite(own.get(name, math.nan))
        else each._replace(value=math.nan, bias=math.inf)
        for name, each in result.quantities.items()
    }
    uncorrected = {name: own[name] for name in own.keys() & {"discounted_return"}}
    result = result.changed(parts=result.parts | {"agent": by_agent}, uncorrected=uncorrected)
    return found._replace(results=[result]).reports(["target"], confidence)["target"]


@np.errstate(all="ignore")
def _own_figures(agent: Any, data: PreparedLog) -> dict[str, float]:
    """The ratio is of long-run visits, so a return is the reward per step over the end rate."""
    log = data.log
    weights = agent.ratio(restore_all(log.observation_space, log.obs)) * log.rho
    earned = weights @ log.reward
    found = {"average_reward": earned / weights.sum()}
    if data.episodes and agent.checkpoint_state.recent.starts:
        found["episode_return"] = earned / (weights @ data.ended)
        found["discounted_return"] = agent.start_value()
    return found
