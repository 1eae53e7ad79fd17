"""Projects written by sleap-io, which is also the reference for what they hold."""

import json

import h5py
import numpy as np
import pytest
import sleap_io as sio
from numpy.testing import assert_array_equal

from tests.formats.landmarks.footage import (
    HEIGHT,
    PARTS,
    WIDTH,
    levels,
    some_points,
    write_image,
    write_stack,
)
from wingtrace.core.errors import InputError
from wingtrace.formats.landmarks.reading import read_labels
from wingtrace.video.reader import open_video
from wingtrace.video.writer import write_video

POINTS = some_points(3)


def project(*videos):
    """Two animals and a prediction in the first video's frame 2; one in the last one's frame 1."""
    skeleton, ann, bob = sio.Skeleton(list(PARTS)), sio.Track("ann"), sio.Track("bob")
    placed = [
        sio.Instance.from_numpy(points, skeleton, track)
        for points, track in zip(POINTS, (ann, bob, ann), strict=True)
    ]
    guess = sio.PredictedInstance.from_numpy(POINTS[0] + 1, skeleton)
    return sio.Labels(
        [
            sio.LabeledFrame(videos[0], 2, [guess, *placed[:2]]),
            sio.LabeledFrame(videos[-1], 1, placed[2:]),
        ]
    )


def saved(path, labels, **options):
    sio.save_slp(labels, str(path), verbose=False, **options)
    return path


def stack(path, first=0):
    return sio.load_video(str(write_stack(path, first=first)))


@pytest.fixture
def slp(tmp_path):
    videos = stack(tmp_path / "old" / "a.tif"), stack(tmp_path / "old" / "b.tif", 50)
    return saved(tmp_path / "labels.slp", project(*videos))


def test_only_a_persons_instances_are_read(slp):
    labelled = read_labels(slp)
    assert (labelled.landmarks, levels(labelled)) == (PARTS, [2, 2, 51])
    assert labelled.names == ["a.tif, frame 2", "a.tif, frame 2", "b.tif, frame 1"]
    assert_array_equal(labelled.points, POINTS)
    assert_array_equal(read_labels(slp, individual="ann").points, POINTS[::2])


def test_invisible_nodes_are_occluded_and_have_no_position(slp):
    with h5py.File(slp, "r+") as file:
        file["points"][1, "visible"] = False
    labelled = read_labels(slp)
    assert np.argwhere(labelled.occluded).tolist() == [[0, 1]]
    assert_array_equal(np.isnan(labelled.points[..., 0]), labelled.occluded)


def test_the_oldest_format_counts_from_the_pixels_corner(slp):
    with h5py.File(slp, "r+") as file:
        file["metadata"].attrs["format_id"] = 1.0
        instances = file.pop("instances")
        file["instances"] = instances.fields(list(instances.dtype.names[:9]))[()]
    expected = [i.numpy() for frame in sio.load_slp(str(slp)) for i in frame.user_instances]
    assert_array_equal(read_labels(slp).points, expected)
    assert_array_equal(expected, POINTS - 0.5)


def test_points_follow_their_skeletons_order_of_nodes(slp):
    with h5py.File(slp, "r+") as file:
        metadata = json.loads(file["metadata"].attrs["json"])
        metadata["skeletons"][0]["nodes"].reverse()
        metadata["skeletons"] = [{"nx_graph": metadata["skeletons"][0]}]
        file["metadata"].attrs["json"] = json.dumps(metadata)
    assert read_labels(slp).landmarks == PARTS[::-1]
    assert sio.load_slp(str(slp)).skeleton.node_names == list(PARTS[::-1])


def test_tables_stored_as_plain_arrays(slp):
    with h5py.File(slp, "r+") as file:
        for name in ("frames", "instances", "points"):
            table = file.pop(name)[()]
            file[name] = np.array(table.tolist(), dtype=float)
            file[name].attrs["field_names"] = json.dumps(table.dtype.names)
    assert_array_equal(read_labels(slp).points, POINTS)


def test_a_newer_format_and_a_broken_one_are_refused(slp):
    with h5py.File(slp, "r+") as file:
        del file["points"]
    with pytest.raises(InputError, match="do not fit together"):
        read_labels(slp)
    with h5py.File(slp, "r+") as file:
        file["metadata"].attrs["format_id"] = 3.0
    with pytest.raises(InputError, match="version 3 of SLEAP's format"):
        read_labels(slp)


def test_moved_videos(slp, tmp_path):
    folder = (tmp_path / "old").rename(tmp_path / "new")
    a, b = folder / "a.tif", folder / "b.tif"
    with pytest.raises(InputError, match=r"video 1, frame 2: the video .*a\.tif cannot be found"):
        read_labels(slp)
    assert levels(read_labels(slp, images=folder)) == [2, 2, 51]
    assert levels(read_labels(slp, videos=[b, a])) == [2, 2, 51]
    assert levels(read_labels(slp.rename(folder / slp.name))) == [2, 2, 51]
    slp, a, b = folder / slp.name, a.rename(a.with_stem("c")), b.rename(b.with_stem("d"))
    assert levels(read_labels(slp, videos=[a, b])) == [2, 2, 51]
    with pytest.raises(InputError, match="unclear which of its videos"):
        read_labels(slp, videos=[a])


def test_two_videos_of_one_name_are_not_confused(tmp_path):
    videos = stack(tmp_path / "mon" / "a.tif"), stack(tmp_path / "tue" / "a.tif", 50)
    path = saved(tmp_path / "labels.slp", project(*videos))
    assert read_labels(path).names[1:] == ["mon/a.tif, frame 2", "tue/a.tif, frame 1"]
    (tmp_path / "mon" / "a.tif").rename(tmp_path / "a.tif")
    (tmp_path / "tue" / "a.tif").unlink()
    with pytest.raises(InputError, match="cannot be found"):
        read_labels(path)


@pytest.mark.parametrize("plugin", ["opencv", "imageio"])
@pytest.mark.parametrize("source", ["images", "movie"])
def test_packages_keep_their_frames_and_colours(tmp_path, source, plugin):
    frames = [np.full((HEIGHT, WIDTH, 3), (200, 100, 30 * n), np.uint8) for n in range(4)]
    if source == "images":
        name = [str(write_image(tmp_path / f"{n}.png", frame)) for n, frame in enumerate(frames)]
    else:
        write_video(name := tmp_path / "v.mp4", frames, 30)
        frames = list(open_video(name).frames(color=True))
    labels = project(sio.Video.from_filename(name if source == "images" else str(name)))
    linked = read_labels(saved(tmp_path / "labels.slp", labels))
    assert_array_equal(linked.images, [frames[2], frames[2], frames[1]])
    package = saved(tmp_path / "labels.pkg.slp", labels, embed="user", plugin=plugin)
    for file in {*tmp_path.iterdir()} - {package}:
        file.unlink()
    packaged = read_labels(package)
    np.testing.assert_allclose(np.array(packaged.images, float), linked.images, atol=3)
    assert_array_equal(packaged.points, POINTS)
    assert source == "images" or packaged.names == linked.names


def test_a_package_that_kept_its_projects_video_numbers(slp, tmp_path):
    package = saved(tmp_path / "labels.pkg.slp", sio.load_slp(str(slp)), embed="user")
    with h5py.File(package, "r+") as file:
        file.move("video1", "video7")
        videos = [text.replace(b"video1/", b"video7/") for text in file.pop("videos_json")[()]]
        file["videos_json"] = videos
        file["frames"][1, "video"] = 7
    assert levels(read_labels(package)) == [2, 2, 51]


def test_frames_in_a_plain_hdf5_file(tmp_path, rng):
    with h5py.File(tmp_path / "box.h5", "w") as file:
        file["box"] = frames = rng.integers(0, 255, (3, HEIGHT, WIDTH, 3), np.uint8)
    video = sio.load_video(str(tmp_path / "box.h5"), dataset="box")
    labelled = read_labels(saved(tmp_path / "labels.slp", project(video)))
    assert_array_equal(labelled.images[2], frames[1, ..., ::-1])


def test_labels_in_a_virtual_crop_return_to_the_whole_frame(tmp_path):
    video = stack(tmp_path / "a.tif").crop((8, 2, 30, 24))
    labelled = read_labels(saved(tmp_path / "labels.slp", project(video)))
    assert labelled.images[0].shape == (HEIGHT, WIDTH)
    assert_array_equal(labelled.points, video.to_source_coords(POINTS))
