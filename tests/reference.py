"""Every update rule in plain, dense NumPy, one step at a time."""

from collections import defaultdict

import numpy as np
from scipy.optimize import brentq


def with_starts(steps):
    ended = defaultdict(lambda: True)
    for step in steps:
        yield step, step.first or ended[step.stream]
        ended[step.stream] = step.terminated or step.truncated


def emphasis_td(steps, phi, emphases, gamma, alpha, lam):
    theta = np.zeros(phi.n_features)
    traces = {}
    for (s, start), m in zip(with_starts(steps), emphases, strict=True):
        x, after = phi(s.obs), phi(s.next_obs) * (not s.terminated)
        delta = s.reward + gamma * theta @ after - theta @ x
        e = traces[s.stream] = s.rho * (gamma * lam * (0 if start else traces[s.stream]) + m * x)
        theta = theta + alpha * delta * e
    return theta


def full_is_emphases(steps):
    products = {}
    for s, start in with_starts(steps):
        m = 1.0 if start else products[s.stream]
        products[s.stream] = m * s.rho
        yield m


def etd_emphases(steps, lam, beta, normalize=False):
    previous = {}
    for s, start in with_starts(steps):
        f = 1.0 if start else beta * previous[s.stream][0] * previous[s.stream][1] + 1
        previous[s.stream] = s.rho, f
        yield lam + (1 - lam) * f * (1 - beta if normalize else 1)


def gradient_td(name, steps, phi, gamma, alpha, lam, aux_alpha, reg=1.0):
    theta, h = np.zeros((2, phi.n_features))
    traces = {}
    for s, start in with_starts(steps):
        x, after = phi(s.obs), phi(s.next_obs) * (not s.terminated)
        delta = s.reward + gamma * theta @ after - theta @ x
        e, b = (0, 0) if start else traces[s.stream]
        e, b = traces[s.stream] = s.rho * (gamma * lam * e + x), gamma * lam * b + x
        if name == "HTD":
            d_theta = delta * e + ((e - b) @ h) * (x - gamma * after)
            d_h = delta * e - (b @ h) * (x - gamma * after)
        else:
            lead = (h @ x) * x if name == "GTD2" else delta * e
            d_theta = lead - gamma * (1 - lam) * (e @ h) * after
            d_h = delta * e - (h @ x) * x - (reg * h if name == "TDRC" else 0)
        theta, h = theta + alpha * d_theta, h + aux_alpha * d_h
    return theta


def simplex_projection(w, d):
    tau = brentq(lambda tau: d @ np.maximum(w - tau * d, 0) - 1, -1e9, 1e9, xtol=1e-15, maxiter=999)
    return np.maximum(w - tau * d, 0)


def cop(steps, x_of, alpha, beta=0.0, projection="rescale", c=1.0):
    """The ratio at each step, and the last weights."""
    w = np.full(x_of.n_features, 1 / x_of(steps[0].obs).sum())
    total, streams, ratios = 0, {}, []
    for t, s in enumerate(steps, 1):
        x = x_of(s.obs)
        total = total + x
        f = n = pull = 0
        if s.stream in streams:
            x_before, rho, f, n, pull = streams[s.stream]
            n = beta * n + 1
            f = c * rho * (beta * f + x_before)
            pull = c * rho * beta * pull + (1 - c) * n
            w = w + alpha * ((w @ f + pull) / n - w @ x) * x
        streams[s.stream] = x, s.rho, f, n, pull
        if projection == "simplex":
            w = simplex_projection(w, total / t)
        else:
            w = np.maximum(w, 0) / (np.maximum(w, 0) @ total / t)
        ratios.append(w @ x)
    return ratios, w


def log_cop(steps, x_of, alpha, beta, gamma_log):
    """The ratio at each step, and the last log-weights and normaliser."""
    w = np.zeros(x_of.n_features)
    total, streams, ratios = 0.0, {}, []
    for t, s in enumerate(steps, 1):
        x = x_of(s.obs)
        total += np.exp(w @ x)
        trace = f = n = 0
        if s.stream in streams:
            x_before, rho, trace, f, n = streams[s.stream]
            n = beta * n + 1
            trace = gamma_log * (beta * trace + x_before)
            f = beta * gamma_log * f + n * np.log(max(rho, 1e-3))
            w = w + alpha * ((f + w @ trace) / n - w @ x) * x
        streams[s.stream] = x, s.rho, trace, f, n
        ratios.append(np.exp(w @ x) / (total / t))
    return ratios, w, total / len(steps)
