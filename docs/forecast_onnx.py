"""Forecast with ONNX Runtime and numpy alone.

    python forecast_onnx.py EXPORT_FOLDER < rows.txt

Each line holds a time in Unix seconds and a measurement, or nan. There is one line for each step of the model.
"""

import json
import os
import sys

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or it reports to its makers

import numpy as np
import onnxruntime

folder = sys.argv[1]
onnxruntime.set_default_logger_severity(3)  # or it warns that the site may be replaced
session = onnxruntime.InferenceSession(f"{folder}/model.onnx")
about = json.loads(session.get_modelmeta().custom_metadata_map["metadata.json"])
state = dict(np.load(f"{folder}/initial_state.npz"))
outputs = ["mean", *(name.replace("state_", "next_", 1) for name in state)]
history = np.full((1, about["history"]), np.nan, "float32")  # one site; oldest first

for line in sys.stdin:
    seconds, value = line.split()
    history = np.roll(history, -1, axis=1)
    history[0, -1] = float(value)
    time = np.array([int(seconds) * 10**9], "int64")
    mean, *after = session.run(outputs, {"time": time, "history": history, **state})
    state = dict(zip(state, after, strict=True))
    sys.stdout.write(" ".join([seconds, *map(str, mean[0])]) + "\n")
