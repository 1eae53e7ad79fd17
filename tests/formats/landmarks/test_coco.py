import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.formats.landmarks.footage import PARTS, levels, write_image
from wingtrace.core.errors import DataWarning, InputError
from wingtrace.formats.landmarks.reading import read_labels

VISIBLE = [3, 4, 2, 5, 6, 2]


def saved(folder, *annotations, name="labels.json", images="", width=32):
    document = {
        "images": [
            {"id": n, "file_name": write_image(folder / images / f"{n}.png", n).name}
            | {"width": width, "height": 24}
            for n in (7, 8)
        ],
        "categories": [
            {"id": 0, "name": "animals"},
            {"id": 1, "name": "moth", "keypoints": PARTS},
            {"id": 2, "name": "bee", "keypoints": ["sting", "head"]},
        ],
        "annotations": [
            {"id": 10 + n, "image_id": 7, "category_id": 1, "keypoints": VISIBLE} | annotation
            for n, annotation in enumerate(annotations)
        ],
    }
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(json.dumps(document))
    return folder / name


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(1, 23), st.sampled_from([0, 1, 2])), min_size=1, max_size=5))
def test_flags_decide_what_is_missing_and_occluded(tmp_path, tails):
    annotations = [{"keypoints": [n, 4, 2, xy, xy, v]} for n, (xy, v) in enumerate(tails)]
    labelled = read_labels(saved(tmp_path, *annotations))
    assert_array_equal(labelled.points[:, 1], [[xy if v else np.nan] * 2 for xy, v in tails])
    assert labelled.occluded.tolist() == [[False, v == 1] for _, v in tails]
    assert all(image is labelled.images[0] for image in labelled.images)


@pytest.mark.parametrize("position", [(0, 0), (90, 5)])
def test_an_occluded_point_without_a_real_position(tmp_path, position):
    labelled = read_labels(saved(tmp_path, {"keypoints": [3, 4, 2, *position, 1]}))
    assert np.isnan(labelled.points[0, 1]).all()
    assert labelled.occluded[0, 1]


def test_crowds_and_boxes_are_left_out_and_categories_joined(tmp_path):
    box, bee = {"category_id": 0, "keypoints": []}, {"category_id": 2, "image_id": 8}
    path = saved(tmp_path, bee, {"iscrowd": 1}, box, {})
    with pytest.warns(DataWarning, match="sting and tail"):
        labelled = read_labels(path)
    assert (labelled.landmarks, levels(labelled)) == (("sting", "head", "tail"), [8, 7])
    assert_array_equal(labelled.points[..., 0], [[3, 5, np.nan], [np.nan, 3, 5]])
    assert read_labels(path, individual="moth").landmarks == PARTS


def test_flags_of_only_0_and_1(tmp_path):
    with pytest.warns(DataWarning, match="taken to mean visible"):
        labelled = read_labels(saved(tmp_path, {"keypoints": [3, 4, 1, 0, 0, 0]}))
    assert not labelled.occluded.any()


@pytest.mark.parametrize("images", ["images/train", "train", "images"])
def test_the_usual_places_of_images(tmp_path, images):
    write_image(tmp_path / "images" / "val" / "7.png", 99)
    path = saved(tmp_path, {}, name="annotations/person_keypoints_train.json", images=images)
    assert levels(read_labels(path)) == [7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "already labelled at annotation 10"),
        ({"image_id": 9}, "image_id, 9, is not listed"),
        ({"category_id": 0}, "'animals' does not name its keypoints"),
        ({"keypoints": [3, 4, 5, 6]}, "are not 6 numbers"),
        ({"keypoints": [3, 4, 2, 5, 6, 0.8]}, "tail in .*7.png has v = 0.8"),
        ({"keypoints": [3, 4, 2, 50, 6, 2]}, "tail is at .* outside"),
    ],
)
def test_mistakes_name_the_annotation(tmp_path, change, message):
    with pytest.raises(InputError, match=f"labels.json, annotation 11: .*{message}"):
        read_labels(saved(tmp_path, {}, change))


def test_images_resized_since_labelling(tmp_path):
    with pytest.raises(InputError, match="is 32 x 24, but was 16 x 24"):
        read_labels(saved(tmp_path, {}, width=16))


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"images": [', "line 1, column 13"), ("[{}]", "bare list"), ('{"a": 1}', "no list of")],
)
def test_other_json(tmp_path, text, message):
    (tmp_path / "labels").write_text(text)
    with pytest.raises(InputError, match=message):
        read_labels(tmp_path / "labels")
