import pytest

from wingtrace import InputError
from wingtrace.behavior.kinematics.animals import find_roles


@pytest.mark.parametrize(
    "names",
    [
        ["head", "tail", "left_tip", "right_tip"],
        ["Nose", "Abdomen", "LeftWingtip", "RightWingtip"],
        ["beak", "tail_base", "wingtip_L", "wingtip_R"],
        ["snout", "tail tip", "L wing tip", "R wing tip"],
        ["nl", "tail", "t3L", "t3R"],
        ["bill", "rump", "wing_left_tip", "wing_right_tip"],
    ],
)
def test_the_usual_names_are_recognised(names):
    expected = dict(zip(["head", "tail", "left_tip", "right_tip"], names, strict=True))
    assert find_roles(["t5L", "ankR", "tailL", *names[::-1]], {}) == expected


def test_a_given_name_overrules_the_guess_and_serves_one_part():
    assert find_roles(["head", "tail"], {"head": "TAIL"}) == {"center": "tail", "head": "tail"}
    with pytest.raises(InputError, match="two parts"):
        find_roles(["a", "b"], {"head": "a", "tail": "a"})


def test_a_lone_keypoint_is_the_center_but_none_of_several_is_guessed_to_be():
    assert find_roles(["pt1"], {}) == {"center": "pt1"}
    with pytest.raises(InputError, match="`center`"):
        find_roles(["pt1", "pt2"], {})
