"""One set of episodes, laid out in the ways that buffers and loggers save them."""

import json

import numpy as np
import polars as pl
import pytest
from helpers import chain

import coptd_gym as cg

LIMIT, TARGET = 10, [0.3, 0.7]


@pytest.fixture(scope="module")
def log():
    return cg.collect(chain(6, max_episode_steps=LIMIT), [0.5, 0.5], 1200, 0)


def answer(log):
    return cg.evaluate(log, TARGET, [0.5, 0.5]).episode_return.value


def arrays(log):
    names = "obs", "action", "reward", "next_obs", "terminated", "truncated"
    return {name: getattr(log, name) for name in names}


def table(log):
    rows = np.arange(len(log))
    return pl.DataFrame({"episode": rows // LIMIT, "step": rows % LIMIT, **arrays(log)})


def by_environment(log, folder):
    np.savez(folder / "log.npz", **{k: v.reshape(4, -1).T for k, v in arrays(log).items()})
    return folder / "log.npz"


def unfilled(log, folder):
    np.savez(folder / "log.npz", **{k: np.pad(v, (0, 800)) for k, v in arrays(log).items()})
    return folder / "log.npz"


def ids_that_restart(log, folder):
    for k in range(3):
        (folder / f"worker{k}").mkdir()
        table(log[400 * k : 400 * (k + 1)]).write_parquet(folder / f"worker{k}" / "steps.parquet")
    return folder


def linked(log, folder):
    for k, place in enumerate((folder / "log" / "day=0", folder / "elsewhere")):
        place.mkdir(parents=True)
        table(log)[600 * k : 600 * (k + 1)].write_parquet(place / "steps.parquet")
    (folder / "log" / "day=1").symlink_to(folder / "elsewhere")
    return folder / "log"


def closing_rows(log, folder, step=LIMIT, flag=True):
    frame = table(log)
    last = frame.filter(pl.col("step") == LIMIT - 1).select(
        "episode", step=pl.lit(step, pl.Int64), obs="next_obs", truncated=pl.lit(flag)
    )
    frame = frame.drop("next_obs", "terminated").with_columns(pl.col("truncated") & (not flag))
    whole = pl.concat([frame, last], how="diagonal").sort("episode", maintain_order=True)
    whole.write_csv(folder / "log.csv")
    return folder / "log.csv"


def closing_rows_without_numbers(log, folder):
    return closing_rows(log, folder, None, False)


@pytest.mark.parametrize(
    "saved",
    [
        by_environment,
        unfilled,
        ids_that_restart,
        linked,
        closing_rows,
        closing_rows_without_numbers,
    ],
)
def test_the_layout_does_not_move_the_answer(saved, log, tmp_path):
    found = cg.read_log(saved(log, tmp_path))
    assert len(found) == len(log) and answer(found) == pytest.approx(answer(log))


@pytest.mark.parametrize("name", ["episode_starts", "dones"])
def test_flags_on_the_first_row_of_the_next_episode(name, tmp_path):
    log = cg.collect("CartPole-v1", cg.Uniform(), episodes=30, seed=0)
    flags = np.append(name != "dones", log.terminated[:-1])
    np.savez(
        tmp_path / "log.npz", obs=log.obs, action=log.action, reward=log.reward, **{name: flags}
    )
    found = cg.read_log(tmp_path / "log.npz")
    ends = np.flatnonzero(found.terminated | found.truncated)
    assert np.array_equal(ends[:29], np.flatnonzero(log.terminated)[:29])


def test_the_order_of_the_episodes_does_not_move_the_answer(log):
    frame = table(log).drop("next_obs")
    turned = frame.with_columns(-pl.col("episode")).sort("episode", "step")
    assert answer(cg.read_log(turned)) == pytest.approx(answer(cg.read_log(frame)))


def test_nested_fields_are_named_by_their_paths(log, tmp_path):
    rows = [{"episode": row.pop("episode"), "data": row} for row in table(log).to_dicts()]
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, rows)))
    found = cg.read_log(tmp_path / "log.jsonl", **{name: f"data.{name}" for name in arrays(log)})
    assert answer(found) == pytest.approx(answer(log))


def test_a_trailing_minus(log, tmp_path):
    text = [f"{each + 1}-" for each in log.reward]
    table(log).with_columns(reward=pl.Series(text)).write_csv(tmp_path / "log.csv")
    assert np.array_equal(cg.read_log(tmp_path / "log.csv").reward, -1 - log.reward)


@pytest.mark.extras
def test_episodes_in_groups_under_data(log, tmp_path):
    import h5py

    with h5py.File(tmp_path / "log.hdf5", "w") as file:
        for k in range(len(log) // LIMIT):
            own = log[LIMIT * k : LIMIT * (k + 1)]
            parts = {"obs/state": own.obs, "next_obs/state": own.next_obs, "actions": own.action}
            for name, column in (parts | {"rewards": own.reward}).items():
                file[f"data/demo_{k}/{name}"] = column
    found = cg.read_log(tmp_path / "log.hdf5")
    assert np.array_equal(found.reward, log.reward) and found.time_limit == LIMIT
