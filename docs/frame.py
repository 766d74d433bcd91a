"""Draws the README's figure: ``python docs/frame.py RUN``, for the run folder of ``python train.py``."""

import sys
from pathlib import Path

import pandas as pd
from omegaconf import OmegaConf

from solarnets.models.checkpoint import load_checkpoint
from solarnets.runs.data import load_data
from solarnets.runs.illustration import illustrate

PICTURE = Path(__file__).with_suffix(".png")

run = Path(sys.argv[1])
model = load_checkpoint(run / "model.ckpt")
windows = load_data(OmegaConf.load(run / "config.yaml"))
predictions = pd.read_csv(run / "predictions.csv", parse_dates=["issue_time"])
figures = illustrate(model, windows, predictions, run)
figures[0].savefig(PICTURE, dpi=90)
