"""Draws the README's figure: ``python docs/frame.py RUN``, for the run folder of ``python train.py``."""

import sys
from pathlib import Path

import pandas as pd
from omegaconf import OmegaConf

from solarnets.models.checkpoint import load_checkpoint
from solarnets.runs.data import load_data
from solarnets.runs.illustration import illustrate

run = Path(sys.argv[1])
predictions = pd.read_csv(run / "predictions.csv", parse_dates=["issue_time"])
windows = load_data(OmegaConf.load(run / "config.yaml"))
illustrate(load_checkpoint(run / "model.ckpt"), windows, predictions, run)[0].savefig(
    Path(__file__).with_suffix(".png"), dpi=90
)
