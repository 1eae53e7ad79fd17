import numpy as np
import pandas as pd
import scipy.io


def test_jackdaws_move_as_their_authors_found(cli, data):
    birds = scipy.io.loadmat(data / "swarm-jackdaws-3d/mob_09.mat")["tracks_filt"]
    table = pd.DataFrame(birds[:, :5], columns=["track", "x", "y", "z", "time"])
    table.assign(frame=(table.time * 60).round()).to_csv("birds.csv", index=False)
    cli("kinematics", "birds.csv", "--smooth", 0)
    ours = pd.read_csv("kinematics.csv").sort_values(["track", "frame"])
    theirs = birds[np.lexsort((birds[:, 4], birds[:, 0]))]
    for name, true, share in (
        ("v{}_m_s", theirs[:, 5:8], 0.01),
        ("a{}_m_s2", theirs[:, 8:11], 0.1),
    ):
        apart = np.linalg.norm(ours[list(map(name.format, "xyz"))] - true, axis=1)
        assert np.median(apart) < share * np.median(np.linalg.norm(true, axis=1))


def test_a_real_bat_banks_into_its_turn_and_folds_its_wings_going_up(cli, data):
    arena = data / "pose-arena-bats-dlc"
    flight = arena / "103_103_100"
    crops = [word for crop in flight.glob("*Cam*.mat") for word in ("--crop", crop)]
    rig = ("--rig", *arena.glob("*easyWandData.mat"))
    cli("triangulate", *flight.glob("*.csv"), *rig, *crops, "--fps", 800)
    summary = cli("kinematics", "tracks.csv")
    frames, beats = map(pd.read_csv, summary["written"])
    assert summary["keypoints"]["left_tip"] == "t3L"
    assert frames.turn_rate_deg_s.median() < -100
    assert frames.bank_deg.median() > 30
    assert len(beats) >= 6
    assert beats.frequency_hz.between(12, 21).all()
    assert beats.span_ratio.between(0.6, 0.9).all()
