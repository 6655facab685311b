"""Frames with charts, from Python and from the command line."""

import importlib.util
import threading
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import chain, run
from moviepy import VideoFileClip
from tiny_tasks import Lamp

import coptd_gym as cg
from coptd_gym.cli import main
from coptd_gym.experiments.rollout import frame_steps
from coptd_gym.pictures.canvas import Axis, Canvas, Chart, Line
from coptd_gym.pictures.fonts import drawable
from coptd_gym.pictures.rollout import as_rgb


def rendering(env, estimators=None, target=None, **options):
    run = cg.OffPolicyEvaluationWrapper(env, cg.Uniform(), target or cg.Uniform(), estimators)
    return cg.EstimateRendering(run, **options)


@pytest.fixture
def drawn(monkeypatch):
    """Every chart and every text that is drawn."""
    seen, chart, text = {"charts": [], "texts": []}, Canvas.chart, Canvas.text
    monkeypatch.setattr(
        Canvas,
        "chart",
        lambda self, box, each: seen["charts"].append(each) or chart(self, box, each),
    )
    monkeypatch.setattr(
        Canvas,
        "text",
        lambda self, *given, **more: seen["texts"].append(given[2]) or text(self, *given, **more),
    )
    return seen


@pytest.mark.parametrize(
    "name",
    [
        "coptd_gym/Chain-v0",
        "coptd_gym/RandomMDP-v0",
        "CartPole-v1",
        "MountainCar-v0",
        "Acrobot-v1",
        "image",
    ],
)
def test_record_video_writes_a_film_that_plays(name, tmp_path):
    env = Lamp("image") if name == "image" else gym.make(name, render_mode="rgb_array")
    with gym.wrappers.RecordVideo(rendering(env), tmp_path / "films", video_length=6) as recorded:
        run(recorded, 6)
    with VideoFileClip(sorted((tmp_path / "films").glob("*.mp4"))[0]) as film:
        frames = list(film.iter_frames())
    assert frames[0].shape == (512, 800, 3) and len(frames) > 3
    assert frames[-1][56:266, :400].std() > 5, "The scene is blank."


@pytest.mark.filterwarnings("ignore:.*(different from the unwrapped|infinity)")
def test_gymnasiums_checks_and_window_accept_it():
    check_env(rendering(chain(5, render_mode="rgb_array")))
    with gym.wrappers.HumanRendering(rendering(chain(5, render_mode="rgb_array"))) as shown:
        assert run(shown, 2).window is not None


def test_the_charts_hold_the_estimate_the_agents_and_the_truth(drawn):
    task, target = chain(5, max_episode_steps=10, render_mode="rgb_array"), [0.3, 0.7]
    agent = cg.COPTD(cg.OneHot(5), gamma=0.9)
    env = run(rendering(task, {"cop": agent}, target), 3000)
    env.render()
    estimate, values, ratio = ([line.y for line in each.lines] for each in drawn["charts"])
    assert estimate[0][-1] == pytest.approx(env.estimate().episode_return.value)
    assert estimate[2][-1] == pytest.approx(cg.exact.episode_return(task, target))
    assert [each[-1] for each in values] == pytest.approx(
        [agent.start_value(), cg.exact.discounted_return(task, target, 0.9)]
    )
    np.testing.assert_allclose(
        ratio, [agent.ratio(np.arange(5)), cg.exact.true_ratio(task, [0.5, 0.5], target)]
    )


def test_an_agent_and_its_variant_look_the_same_in_every_chart_and_unlike_each_other(drawn):
    agents = {name: cg.COPTD(cg.OneHot(5)) for name in ("cop", "cop, tuned")}
    task = chain(5, max_episode_steps=10, render_mode="rgb_array")
    run(rendering(task, agents, [0.3, 0.7]), 300).render()
    _, values, ratio = (
        [(line.colour, line.style) for line in each.lines[:2]] for each in drawn["charts"]
    )
    assert ratio == values
    assert ratio[0] != ratio[1]


def test_no_frame_trains_a_network(monkeypatch):
    from coptd_gym.evaluation.methods.neural import learning

    monkeypatch.setattr(learning, "Predictor", None)
    env = run(rendering(Lamp("image"), {"deep": cg.DeepCOPTD()}, refresh=False), 100)
    assert env.render().shape == (512, 800, 3)


@pytest.mark.slow
def test_estimates_arrive_from_another_process(drawn):
    with run(rendering(Lamp("text"), target=[0.2, 0.8]), 3000) as env:
        env.render()
        assert not drawn["charts"][0].lines
        deadline = time.monotonic() + 900
        while not drawn["charts"][-3].lines and time.monotonic() < deadline:
            time.sleep(0.2)
            env.render()
    assert drawn["charts"][-3].lines[0].y[-1] == pytest.approx(Lamp.STEPS / 2, rel=0.15)


def test_a_policy_that_cannot_be_copied_is_warned_of():
    lock = threading.Lock()
    env = run(rendering(Lamp("text"), target=lambda obs: lock and [0.5, 0.5]), 1000)
    with pytest.warns(UserWarning, match="own calls of estimate"):
        env.render(), env.render()


def test_an_environment_that_cannot_draw_shows_its_observation(drawn):
    run(rendering(Lamp("text")), 1).render()
    assert any("lamp" in each for each in drawn["texts"])


def test_refusals_give_the_cure(tmp_path, monkeypatch, capsys):
    with pytest.raises(ValueError, match='render_mode="rgb_array"'):
        rendering(chain())
    with pytest.raises(ValueError, match="OffPolicyEvaluationWrapper"):
        cg.EstimateRendering(chain(render_mode="rgb_array"))
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "imageio_ffmpeg" else find(name)
    )
    assert main(["render", "--out", str(tmp_path / "film.mp4")]) != 0
    assert "[video]" in capsys.readouterr().err


@pytest.mark.parametrize("is_logarithmic", [False, True])
def test_only_a_logarithmic_axis_is_called_one(drawn, is_logarithmic):
    axis, line = Axis(1, 100, is_logarithmic), Line("a", np.arange(2), np.array([1, 100]), "black")
    Canvas(400, 240).chart((0, 0, 400, 240), Chart("ratio", "state", [line], axis))
    assert (
        ("log scale" in drawn["texts"][0])
        == is_logarithmic
        == (axis.share(10) == pytest.approx(0.5))
    )


def test_names_stay_text(drawn):
    name = "$x<1$ ρ 策"
    run(rendering(chain(5, render_mode="rgb_array"), {name: cg.TD(cg.OneHot(5))}), 5).render()
    assert any(each.startswith(name) for each in drawn["texts"])
    assert drawable(name) in (name, "$x<1$ ρ \\u7b56")


@pytest.mark.parametrize(
    "shape",
    [(12, 20), (12, 20, 1), (3, 12, 20), (12, 20, 3), (12, 20, 7), (4, 12, 20), (4, 12, 20, 3)],
)
def test_every_layout_of_an_image_is_shown_upright(shape):
    assert as_rgb(np.ones(shape, bool)).shape == (12, 20, 3)


def test_side_by_side_tells_a_good_policy_from_a_bad_one(coptd, drawn):
    coptd(
        "render CartPole-v1 --behavior uniform --target 1,0 --agent none --side-by-side --every "
        "200 --seed 0 --out a.gif"
    )
    behavior, target = (
        float(each.split()[-1]) for each in drawn["texts"] if "episode return" in each
    )
    assert behavior > 15 > target


def test_watching_one_policy_needs_no_target(coptd):
    assert "2 frames" in coptd("render Pendulum-v1 --behavior uniform --steps 2 --out a.mp4")


def test_a_long_run_skips_ahead_to_its_end():
    steps = frame_steps(10**6, None)
    assert len(steps) == 200 and steps[-2:] == [10**6 - 1, 10**6]


def test_the_random_mdp_shows_its_transitions():
    env = gym.make("coptd_gym/RandomMDP-v0", render_mode="rgb_array")
    env.reset(seed=0)
    middle = np.s_[120:230, 220:420]
    assert env.render()[middle].min() == 255
    env.step(0)
    assert env.render()[middle].min() < 200
