"""Images, text, action masks and memory."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import SAMPLES, covers, run
from tiny_tasks import Cue, Lamp, naming, remembering

import coptd_gym as cg

FORMS = ["image", "channels first", "planes", "text"]
LEGAL = cg.WithInfo(lambda obs, info: info["action_mask"] / info["action_mask"].sum())


@pytest.mark.parametrize(
    "form", ["text", *(pytest.param(each, marks=pytest.mark.slow) for each in FORMS[:3])]
)
def test_the_return_from_what_only_the_picture_or_the_words_show(form):
    report = cg.evaluate(Lamp(form), naming(form, 0.9), cg.Uniform(), steps=2500, gamma=0.5, seed=0)
    assert report.method == "neural" and report.is_better == "yes"
    assert covers(report.episode_return, 0.9 * Lamp.STEPS, 1.5)
    assert report.discounted_return.value == pytest.approx(1.8, rel=0.08)


@pytest.mark.parametrize("form", [*FORMS, "mask"])
def test_logs_save_slice_and_join(form, tmp_path):
    log = cg.collect(Lamp(form), LEGAL if form == "mask" else cg.Uniform(), 40, 0)
    log.save(tmp_path / "log.npz")
    joined = cg.Transitions.concatenate([log[:15], cg.Transitions.load(tmp_path / "log.npz")[15:]])
    np.testing.assert_equal([step[:6] for step in joined], [step[:6] for step in log])
    np.testing.assert_array_equal(joined.info, log.info)


def test_a_stacked_frame_is_stored_once():
    env = gym.wrappers.FrameStackObservation(Lamp("image"), 4)
    log = cg.collect(env, cg.Uniform(), 2000, 0)
    assert log[7].obs.shape == (4, 12, 12, 3) and log[7].obs.dtype == np.uint8
    assert len(pickle.dumps(log)) < 2 * 2000 * 12 * 12 * 3


def test_the_third_log_format_opens():
    log = cg.Transitions.load(SAMPLES / "transitions_v3.npz")
    assert len(log) == 10 and set(log[0].obs) == {"hint", "image"}
    assert log[0].obs["image"].shape == (12, 12, 3) and log.info["action_mask"].shape == (10, 2)


def test_masks_in_a_log_and_in_the_wrapper():
    truth = Lamp.STEPS * (1 / 2 + 1 / 3) / 2

    def keen(obs, info):
        return (weights := info["action_mask"] * [1, 1, 3]) / weights.sum()

    env = run(cg.OffPolicyEvaluationWrapper(Lamp("mask"), cg.WithInfo(keen), LEGAL), 6000)
    assert covers(env.estimate().episode_return, truth, 0.2)
    assert covers(cg.evaluate(env.log(), LEGAL).episode_return, truth, 0.2)


@pytest.mark.parametrize(("mask", "message"), [([0, 0], "no action"), ([1, 0], "forbid")])
def test_a_mask_that_contradicts_the_log_is_refused(mask, message):
    table = {"obs": [0] * 20, "action": [1] * 20, "reward": [1] * 20, "action_mask": [mask] * 20}
    with pytest.raises(ValueError, match=message):
        cg.evaluate(cg.read_log(table, terminated=True), LEGAL)


def test_memory_joins_the_state():
    assert covers(
        cg.evaluate(Cue(), remembering(0.9), cg.Uniform(), steps=6000, seed=0).episode_return,
        0.9,
        0.05,
    )
    env = run(
        cg.OffPolicyEvaluationWrapper(Cue(), remembering(0.6), remembering(0.2), keep=5000), 6001
    )
    assert covers(env.estimate().episode_return, 0.2, 0.05)


def test_a_function_with_a_state_of_its_own_is_pointed_to_recurrent():
    turn = [0]

    def alternating(obs):
        turn[0] += 1
        return np.eye(2)[turn[0] % 2]

    with pytest.raises(ValueError, match="Recurrent"):
        cg.evaluate(Cue(), alternating, cg.Uniform(), steps=300, seed=0)


def test_a_memory_that_changes_its_shape_is_refused():
    growing = cg.Recurrent(
        lambda obs, memory: ([0.5, 0.5], np.append(memory, obs)), lambda: np.zeros(1)
    )
    with pytest.raises(ValueError, match="shape"):
        cg.collect(Cue(), growing, 10, 0)


def test_bad_images_and_encoders_are_refused_before_any_training():
    log = cg.collect(Lamp("image"), cg.Uniform(), 600, 0)
    with pytest.raises(ValueError, match="neural"):
        cg.evaluate(log, [0.4, 0.6], method="linear")
    with pytest.raises(ValueError, match="encoder"):
        cg.evaluate(log, [0.4, 0.6], encoder=lambda obs: np.full(3, np.nan))
    with pytest.raises(ValueError, match="size|shape"):
        cg.Transitions.from_steps([log[0], log[1]._replace(obs=np.zeros((13, 12, 3), np.uint8))])
    with pytest.raises(ValueError, match="memory"):
        cg.collect(Lamp("image"), cg.Uniform(), 10**11, 0)


def test_a_linear_agent_warns_of_raw_pixels():
    env = Lamp("image")
    agent = cg.TD(cg.default_features(env.observation_space))
    with pytest.warns(UserWarning, match="DeepCOPTD"):
        run(cg.OffPolicyEvaluationWrapper(env, cg.Uniform(), [0.4, 0.6], {"td": agent}), 3)


@pytest.mark.slow
def test_words_that_the_log_never_held_get_a_value():
    log = cg.collect(Lamp("text"), cg.Uniform(), 300, 0)
    agent = cg.DeepCOPTD([0.5, 0.5], gamma=0.5)
    agent.update_many(log.for_target([0.5, 0.5]))
    assert 0 < agent.value({"hint": "a new sentence", "noise": np.float32([0.5])}) < 2


@pytest.mark.slow
def test_an_encoder_of_ones_own_replaces_the_learned_one():
    log = cg.collect(Lamp("image"), cg.Uniform(), 2500, 0)
    report = cg.evaluate(log, naming("image", 0.9), encoder=lambda obs: [obs.mean()], gamma=0.5)
    assert covers(report.episode_return, 4.5, 1.5)


@pytest.mark.extras
@pytest.mark.parametrize(
    "name", ["minatar:MinAtar/Breakout-v1", "minigrid:MiniGrid-Fetch-5x5-N2-v0", "ALE/Pong-v5"]
)
def test_games_are_named_on_the_command_line(coptd, name):
    assert "3 frames" in coptd(f"render {name} --behavior uniform --steps 3 --out game.gif")
