from hypothesis import given
from hypothesis import strategies as st

from coptd_gym.pictures.colours import agent_styles

NAMES = ["COP-TD", "cop", "TD", "GTD2", "mine", *(f"COP-TD, {index}" for index in range(6))]


def test_an_agent_keeps_its_style_however_it_is_spelled_and_whatever_stands_beside_it():
    alone = agent_styles(["COPTD"])["COPTD"]
    assert agent_styles(["mine", "td", "cop_td"])["cop_td"] == alone
    assert agent_styles(["COP-TD, tuned", "COP-TD"])["COP-TD"] == alone


def test_a_variant_has_the_colour_of_its_agent_and_other_dashes():
    styles = agent_styles(["Log-COP-TD, tuned", "Log-COP-TD"])
    variant, agent = styles.values()
    assert variant.color == agent.color
    assert variant.linestyle != agent.linestyle


@given(st.lists(st.sampled_from(NAMES), unique=True))
def test_no_two_agents_in_a_picture_look_the_same(names):
    styles = agent_styles(names)
    assert list(styles) == names
    assert len(set(styles.values())) == len(names)
