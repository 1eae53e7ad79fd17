"""Gradient descent that ends on time, stops when asked, and can go on where it stopped."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wingtrace.core.errors import InputError
from wingtrace.core.state import ModelState
from wingtrace.core.tensors import to_arrays, to_tensors
from wingtrace.pose3d.landmarks.methods import Training

VALIDATE_AT = 0.8  # the share of the budget after which the held-out images join the others
_CHECKPOINT_S, _REPORT_S = 60.0, 15.0
_WARM_UP_SHARE = 0.04  # of a stage, in which the learning rate rises
_MAX_GRADIENT_NORM = 5.0  # so that one odd batch cannot wreck the weights


class Descent:
    """One run through a budget. `done` is the share of it that is spent, over all resumptions."""

    def __init__(self, training: Training) -> None:
        self._training = training
        before = training.resume.settings["descent"] if training.resume else {}
        self.step: int = before.get("step", 0)
        self._began = time.monotonic() - before.get("seconds", 0.0)
        self._saved = self._reported = time.monotonic()
        self._optimiser: torch.optim.Optimizer | None = None
        self._stage: str = before.get("stage", "")
        self._stage_start: float = before.get("stage_start", 0.0)

    @property
    def done(self) -> float:
        if self._training.steps:
            return self.step / self._training.steps
        return float(time.monotonic() - self._began) / (60 * self._training.minutes)

    def is_past(self, stage: str) -> bool:
        """Whether an earlier run has gone on from this first stage to another."""
        return self._stage not in ("", stage)

    def begin_stage(self, stage: str, groups: list[dict[str, Any]]) -> None:
        """Begin a stage with AdamW, whose moments are restored if the run stopped in it."""
        optimiser = torch.optim.AdamW(
            [group | {"peak": group["lr"]} for group in groups], betas=(0.9, 0.99), fused=True
        )
        if self._training.resume and stage == self._stage:
            stored, memory = optimiser.state_dict(), dict[int, dict[str, Tensor]]()
            for name, value in to_tensors(self._training.resume.arrays, "optimiser").items():
                index, key = name.split(".")
                memory.setdefault(int(index), {})[key] = value
            optimiser.load_state_dict(stored | {"state": memory})
            # The fused update needs a weight and its moments laid out alike in memory.
            for weight, moments in optimiser.state.items():
                for key in ("exp_avg", "exp_avg_sq"):
                    moments[key] = torch.empty_like(weight).copy_(moments[key])
        else:
            self._stage_start = self.done if self._stage else 0.0
        self._optimiser, self._stage = optimiser, stage

    def run(
        self,
        compute_loss: Callable[[np.random.Generator], Tensor],
        state: Callable[[], ModelState],
        pause: float = 1.0,
        end: float = 1.0,
        max_steps: float = np.inf,
    ) -> bool:
        """Step while the rate rises, then falls to zero at `end` or after `max_steps` in all.

        Returns early at `pause`, to be called again; or with False, if asked to stop.
        """
        optimiser, start = self._optimiser, self._stage_start
        assert optimiser is not None
        weights = [weight for group in optimiser.param_groups for weight in group["params"]]
        while (done := self.done) < min(pause, end) and self.step < max_steps:
            if self._training.should_stop():
                self._save(state())
                return False
            through = max((done - start) / (end - start), self.step / max_steps, 0.0)
            for group in optimiser.param_groups:
                group["lr"] = group["peak"] * min(0.1 + through / _WARM_UP_SHARE, 1 - through)
            loss = compute_loss(np.random.default_rng([self._training.seed, self.step]))
            if not torch.isfinite(loss):
                raise InputError("training has diverged.", "Train again with other settings.")
            optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            torch.nn.utils.clip_grad_norm_(weights, _MAX_GRADIENT_NORM, foreach=True)
            optimiser.step()
            self.step += 1
            now = time.monotonic()
            if now - self._reported > _REPORT_S:
                self._reported = now
                message = f"Training: {min(self.done, 1):.0%}, loss {loss.item():.3g}"
                self._training.progress(message)
            if now - self._saved > _CHECKPOINT_S:
                self._saved = now
                self._save(state())
        return True

    def _save(self, state: ModelState) -> None:
        """Hand over `state` with all that is needed to go on from here."""
        memory = self._optimiser.state_dict()["state"] if self._optimiser else {}
        flat = {f"{i}.{key}": value for i in memory for key, value in memory[i].items()}
        place = {
            "step": self.step,
            "seconds": time.monotonic() - self._began,
            "stage": self._stage,
            "stage_start": self._stage_start,
        }
        arrays = {**state.arrays, **to_arrays(flat, "optimiser")}
        self._training.checkpoint(ModelState({**state.settings, "descent": place}, arrays))
