from .api.commands import run_command as run_command
from .api.kinematics import Kinematics as Kinematics
from .api.kinematics import measure_kinematics as measure_kinematics
from .api.mend import mend_tracks as mend_tracks
from .api.pose import fit_pose as fit_pose
from .api.result import Result as Result
from .api.track.preview import TrackingPreview as TrackingPreview
from .api.track.preview import preview_tracking as preview_tracking
from .api.track.run import track as track
from .api.tracking import Pose as Pose
from .api.tracking import Tracking as Tracking
from .api.tracking import read_tracking as read_tracking
from .api.wingbeat import Wingbeat as Wingbeat
from .api.wingbeat import measure_wingbeat as measure_wingbeat
from .calib.alignment import Reference as Reference
from .calib.camera import Camera as Camera
from .calib.lens import Lens as Lens
from .calib.rig import Rig as Rig
from .calib.uncertainty import plausible_rigs as plausible_rigs
from .core.errors import DataWarning as DataWarning
from .core.errors import InputError as InputError
from .core.tracks import Tracks as Tracks
from .core.version import __version__ as __version__
from .demo.run import run_demo as run_demo
from .formats.points import read_tracks as read_tracks
from .formats.points import write_tracks as write_tracks
from .formats.rigs import read_rig as read_rig
from .formats.rigs import write_rig as write_rig
from .pipeline.run import Season as Season
from .pipeline.run import run_project as run_project
from .tracking.detection.detector import Detector as Detector
from .video.reader import Video as Video
from .video.reader import open_video as open_video

# isort: split
# Calibration

from .api.calibrate.board import BoardCalibration as BoardCalibration
from .api.calibrate.board import calibrate_board as calibrate_board
from .api.calibrate.dlt import DltCalibration as DltCalibration
from .api.calibrate.dlt import calibrate_dlt as calibrate_dlt
from .api.calibrate.refine import Refinement as Refinement
from .api.calibrate.refine import refine_rig as refine_rig
from .api.calibrate.result import Calibration as Calibration
from .api.calibrate.wand import WandCalibration as WandCalibration
from .api.calibrate.wand import calibrate_wand as calibrate_wand
from .api.sync import Synchronization as Synchronization
from .api.sync import sync_videos as sync_videos
from .api.triangulate import Triangulation as Triangulation
from .api.triangulate import triangulate as triangulate

# isort: split
# Learning

from .api.learning.base import Evaluation as Evaluation
from .api.learning.base import Prediction as Prediction
from .api.learning.base import read_model as read_model
from .api.learning.behavior import BehaviorModel as BehaviorModel
from .api.learning.behavior import evaluate_behavior as evaluate_behavior
from .api.learning.behavior import train_behavior as train_behavior
from .api.learning.clips import ClipModel as ClipModel
from .api.learning.clips import evaluate_clips as evaluate_clips
from .api.learning.clips import train_clips as train_clips
from .api.learning.landmark_tracks import Landmarks as Landmarks
from .api.learning.landmarks import LandmarkModel as LandmarkModel
from .api.learning.landmarks import train_landmarks as train_landmarks
from .api.learning.onsets import OnsetModel as OnsetModel
from .api.learning.onsets import evaluate_onsets as evaluate_onsets
from .api.learning.onsets import train_onsets as train_onsets
from .api.learning.suggest import Suggestions as Suggestions
from .api.learning.suggest import suggest_frames as suggest_frames

# isort: split
# Viewing

from .api.convert import Conversion as Conversion
from .api.convert import convert as convert
from .api.overlay import Overlay as Overlay
from .api.overlay import draw_overlay as draw_overlay
from .viewer.launch import Viewer as Viewer
from .viewer.launch import view as view
