"""The score is right if either the values or the ratio is, and the neural ratio does its part."""

import numpy as np
import pytest
from helpers import chain

import coptd_gym as cg
from coptd_gym.evaluation.score import doubly_robust, traced_weights

STATES, GAMMA, LENGTH, EPISODES = 4, 0.6, 25, 6000
BEHAVIOR, TARGET = np.array([0.5, 0.5]), np.array([0.2, 0.8])
NEXT = np.clip(np.arange(STATES)[:, None] + [-1, 1], 0, STATES - 1)
REWARD = np.arange(STATES) ** 2.0


def moves(policy):
    return (np.eye(STATES)[NEXT] * policy[:, None]).sum(axis=1)


VALUES = np.linalg.solve(np.eye(STATES) - GAMMA * moves(TARGET), REWARD)


def exact_ratio():
    """The target's discounted visits over the behavior's visits within an episode."""
    powers = [np.linalg.matrix_power(moves(BEHAVIOR), t)[0] for t in range(LENGTH)]
    return np.linalg.inv(np.eye(STATES) - GAMMA * moves(TARGET))[0] / np.sum(powers, axis=0)


def score(values, ratio, beta):
    action = np.random.default_rng(0).integers(2, size=(EPISODES, LENGTH))
    state = np.zeros((EPISODES, LENGTH + 1), int)
    for t in range(LENGTH):
        state[:, t + 1] = NEXT[state[:, t], action[:, t]]
    here = state[:, :-1].ravel()
    there = state[:, 1:].ravel()
    rho = (TARGET / BEHAVIOR)[action.ravel()]
    is_first, blocks = np.arange(len(rho)) % LENGTH == 0, np.arange(len(rho)) // LENGTH
    weights = traced_weights(
        (ratio[here] * rho)[:, None], rho, is_first, np.array([[GAMMA]]), np.ones(1), beta
    )[:, 0]
    residuals = REWARD[here] + GAMMA * values[there] - values[here]
    return doubly_robust(
        values[state[:, 0]], blocks[is_first], weights * residuals / EPISODES, blocks
    )


@pytest.mark.parametrize("beta", [0.0, 0.5])
@pytest.mark.parametrize("exact", ["values", "ratio"])
def test_one_exact_part_is_enough(exact, beta):
    values = VALUES if exact == "values" else 0.5 * VALUES[::-1]
    found = score(values, exact_ratio() if exact == "ratio" else np.full(STATES, 0.3), beta)
    assert abs(found.value - VALUES[0]) < 1.5 * found.sampling_half_width() < 0.1 * VALUES[0]


def test_two_wrong_parts_are_not_unless_the_trace_never_decays():
    wrong = 0.5 * VALUES[::-1], np.full(STATES, 0.3)
    assert abs(score(*wrong, 0.0).value / VALUES[0] - 1) > 0.5
    assert score(*wrong, 1.0).value == pytest.approx(VALUES[0], rel=0.1)


def test_the_neural_ratio_against_the_exact_one():
    task, target = chain(5, max_episode_steps=20), [0.2, 0.8]
    agent = cg.DeepCOPTD(target, gamma=0.8)
    agent.update_many(cg.collect(task, [0.5, 0.5], 6000, seed=0).for_target(target))
    truth = cg.exact.true_ratio(task, [0.5, 0.5], target)
    assert truth.max() > 10 * truth.min()
    assert agent.ratio(np.arange(5)) == pytest.approx(truth, rel=0.15, abs=0.15)
