import re

import cv2
import numpy as np
import pytest

from tests.footage import small_film
from tests.walkthroughs import DOCS
from wingtrace import InputError
from wingtrace.formats.regions import read_mask, read_regions

SHOWN = re.search(r"(?s)## Regions.*?```toml\n(.*?)```", (DOCS / "formats.md").read_text("utf-8"))[
    1
]
TREE = '[[region]]\nname = "tree"\nuse = "ignore"\n'
BOX = "box = [[0, 0], [50, 60]]\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_in_the_docs_is_read_however_it_was_saved(tmp_path, encoding):
    (path := tmp_path / "regions.toml").write_text(SHOWN, encoding, newline="\r\n")
    tree, clock, flyway, line = read_regions(path)
    assert (tree.name, tree.use, tree.camera, tree.z_range) == ("tree", "ignore", "cam1", None)
    assert clock.corners.tolist() == [[300, 0], [399, 0], [399, 20], [300, 20]]
    assert (flyway.use, flyway.z_range, flyway.corners[2].tolist()) == ("keep", (0, 3), [2, 1.5])
    assert (line.use, len(line.corners)) == ("count", 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no regions"),
        (f"format_version = 2\n{TREE}{BOX}", "update"),
        (f'name = "tree"\n{BOX}', "belongs to no region"),
        (f'{TREE}{BOX}camra = "cam1"', "region 'tree': .*\nDid you mean 'camera'"),
        (TREE.replace("ignore", "ignor") + BOX, "Did you mean 'ignore'"),
        (f'[[region]]\nuse = "keep"\n{BOX}', "region 1: it has no name"),
        (TREE, "no shape"),
        (f"{TREE}{BOX}line = [[0, 0], [5, 5]]", "box and line"),
        (f"{TREE}line = [[0, 0], [5, 5]]", "no inside"),
        (f"{TREE}polygon = [[0.1, 0.1], [1, 0.2], [0.5, 0.9]]", "shares"),
        (f"{TREE}polygon = [[0, 0], [9, 0], [0, 9], [9, 9]]", "crosses itself"),
        (f"{TREE}polygon = [[0, 0], [5, 5], [9, 9]]", "no extent"),
        (f"{TREE}polygon = [[0, 0], [9, 0], [9]]", "no polygon"),
        (f"{TREE}polygon = [[0, 0], [9, 0], [9, nan]]", "no polygon"),
        (f"{TREE}box = [[0, 0], [9, true]]", "no box"),
        (f"{TREE}box = 3", "no box"),
        (f"{TREE}{BOX}z = 2", "two different heights"),
        (f'{TREE}{BOX}z = [0, 2]\ncamera = "cam1"', "both a camera and a z"),
        (2 * (TREE + BOX), "earlier region"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    (path := tmp_path / "regions.toml").write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        read_regions(path)
    assert caught.value.file == path
    assert caught.value.remedy


MASK = cv2.circle(np.zeros((320, 400), np.uint8), (150, 140), 90, 255, -1)


@pytest.mark.parametrize(
    ("name", "image"),
    [
        ("plain.png", MASK),
        ("labels.png", MASK // 255),
        ("deep.png", MASK.astype(np.uint16) * 257),
        ("widened.tif", MASK.astype(np.uint16)),
        ("floats.tif", MASK.astype(np.float32) / 255),
        ("opaque.png", np.dstack([MASK, MASK, MASK, np.full_like(MASK, 255)])),
        ("fringed.jpg", MASK),
    ],
)
def test_a_mask_is_read_however_it_was_saved(tmp_path, name, image):
    cv2.imwrite(tmp_path / name, image, [cv2.IMWRITE_JPEG_QUALITY, 50] * name.endswith("jpg"))
    assert np.array_equal(read_mask(tmp_path / name), MASK > 0)


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (lambda photo: photo, "photo"),
        (lambda photo: photo // 5, "photo"),
        (lambda photo: np.maximum(photo, MASK), "photo"),
        (lambda photo: np.minimum(photo, MASK), "photo"),
        (lambda _: np.dstack([0 * MASK, 0 * MASK, MASK]), "colours"),
        (lambda _: np.dstack([0 * MASK, 0 * MASK, 0 * MASK, MASK]), "transparent"),
    ],
)
def test_an_image_that_is_not_black_and_white_is_refused(tmp_path, made, message):
    cv2.imwrite(tmp_path / "mask.png", made(small_film()[0]))
    with pytest.raises(InputError, match=message):
        read_mask(tmp_path / "mask.png")
