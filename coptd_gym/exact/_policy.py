"""Where a policy goes, and what it earns."""

from typing import Any

import numpy as np
import scipy

from coptd_gym import _checks, _linalg
from coptd_gym._checks import Array
from coptd_gym._errors import SupportError
from coptd_gym.exact._model import MarkovChain, as_model, chain_of


def _episode_visits(chain: MarkovChain) -> Array:
    """The expected visits to each state in one episode."""
    if chain.time_limit is None:
        reached = np.flatnonzero(_linalg.can_reach(chain.moves.T, chain.start > 0))
        if not _linalg.can_reach(chain.moves, chain.ends > 0)[reached].all():
            raise ValueError(
                "This policy's episodes may never end. Give the environment a time limit."
            )
        stay = scipy.sparse.eye_array(len(reached)) - chain.moves[reached][:, reached]
        visits = np.zeros(len(chain.start))
        visits[reached] = _linalg.Solver(stay).solve(chain.start[reached], transposed=True)
        return visits
    visits, here, backwards = np.zeros(len(chain.start)), chain.start, chain.moves.T.tocsr()
    for _ in range(chain.time_limit):
        visits, here = visits + here, backwards @ here
        if here.sum() < 1e-300:  # every episode has ended
            break
    return visits


def _shares(chain: MarkovChain) -> Array:
    if chain.time_limit is None:
        return _linalg.long_run_shares(chain.with_resets(), chain.start)
    visits = _episode_visits(chain)
    return np.asarray(visits / visits.sum())


def stationary_distribution(env: Any, policy: Any) -> Array:
    """The long-run share of steps in each state, with a reset after each episode's end."""
    return _shares(chain_of(env, policy))


def true_ratio(env: Any, behavior: Any, target: Any) -> Array:
    """d_π / d_μ, and 0 in states that neither policy visits."""
    model = as_model(env)
    d_mu, d_pi = (stationary_distribution(model, policy) for policy in (behavior, target))
    uncovered = np.flatnonzero((d_mu == 0) & (d_pi > 1e-12))
    if len(uncovered):
        raise SupportError(
            f"The target visits state {uncovered[0]}, where the behavior's share of steps is zero "
            "or too small to represent. Use a behavior that goes there."
        )
    return np.asarray(np.divide(d_pi, d_mu, out=np.zeros_like(d_pi), where=d_mu > 0))


def state_values(env: Any, policy: Any, gamma: float = 0.99) -> Array:
    """V^π. Time limits are bootstrapped through."""
    chain, gamma = chain_of(env, policy), _checks.number("gamma", gamma, 0, 1)
    if gamma == 1 and not _linalg.can_reach(chain.moves, chain.ends > 0).all():
        raise ValueError("With gamma=1 every state must lead to an episode's end. Lower gamma.")
    system = scipy.sparse.eye_array(len(chain.start)) - gamma * chain.moves
    return _linalg.Solver(system).solve(chain.reward)


def discounted_return(env: Any, policy: Any, gamma: float = 0.99) -> float:
    """The expected discounted return from a reset."""
    model = as_model(env)
    return float(model.initial_state_distrib @ state_values(model, policy, gamma))


def episode_return(env: Any, policy: Any) -> float:
    """The expected sum of one episode's rewards, time limit included."""
    chain = chain_of(env, policy)
    return float(_episode_visits(chain) @ chain.reward)


def average_reward(env: Any, policy: Any) -> float:
    """The reward per step in the long run."""
    chain = chain_of(env, policy)
    return float(_shares(chain) @ chain.reward)
