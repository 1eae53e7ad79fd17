"""Trains and times sleap-nn for landmarks.py, in its own environment: it needs torchvision."""

import functools
import json
import os
import sys
import time
from pathlib import Path

import lightning
import numpy as np
import sleap_io as sio
import torch
from sleap_nn.config_generator import ConfigGenerator
from sleap_nn.inference.predictor import Predictor
from sleap_nn.training.model_trainer import ModelTrainer

folder = Path(sys.argv[1])
job = json.loads((folder / "job.json").read_text())
torch.set_num_threads(len(os.sched_getaffinity(0)))

skeleton = sio.Skeleton(job["landmarks"])
images = sio.Video.from_filename(job["train_images"])
frames = [
    sio.LabeledFrame(images, index, [sio.Instance.from_numpy(np.array(points), skeleton)])
    for index, points in enumerate(job["train_points"])
]
sio.Labels(frames).save(str(folder / "train.slp"))

# Its own recommendation for these labels. Epochs are short, since it saves only between them.
generator = ConfigGenerator.from_slp(str(folder / "train.slp")).auto(view=job["view"])
generator.pipeline("single_instance")
if job["light"]:
    generator.input_scale(0.5).batch_size(2).learning_rate(1e-3)
config = generator.build()
if job["light"]:
    config.model_config.backbone_config.unet.filters = 16
config.data_config.data_pipeline_fw = "torch_dataset_cache_img_memory"
trainer = config.trainer_config
trainer.ckpt_dir, trainer.run_name, trainer.save_ckpt = str(folder), "model", True
trainer.train_steps_per_epoch = trainer.min_train_steps_per_epoch = 30
trainer.train_data_loader.num_workers = trainer.val_data_loader.num_workers = 0
trainer.visualize_preds_during_training = trainer.enable_progress_bar = False
trainer.early_stopping.stop_training_on_plateau = False
lightning.Trainer.__init__ = functools.partialmethod(
    lightning.Trainer.__init__, max_time={"seconds": 60 * job["minutes"]}
)
fitting = ModelTrainer.get_model_trainer_from_config(config)
fitting.train()

predictor = Predictor.from_model_paths([str(folder / "model")], peak_threshold=-1.0)
found = np.full((len(job["test_images"]), len(skeleton), 2), np.nan)
for frame in predictor.predict(sio.Video.from_filename(job["test_images"])):
    if frame.instances:
        found[frame.frame_idx] = frame.instances[0].numpy()
start = time.perf_counter()
predictor.predict(sio.load_video(job["video"]), frames=list(range(job["timed_frames"])))
np.savez(
    folder / "answer.npz",
    found=found,
    fps=job["timed_frames"] / (time.perf_counter() - start),
    scale=config.data_config.preprocessing.scale,
    steps=fitting.trainer.global_step,
)
