defaults:
  - saved
  - _self_

model_file: null  # model=pretrained, a run folder, an export, a checkpoint or weights
trusted: false  # allows a checkpoint to name classes from outside solarnets
output: null  # .csv, .jsonl, .html or .png for a picture, or .nc for a satellite model's maps; by default CSV on standard output
start: null  # the first issue time, such as 2024-06-01T10:00Z, or first; by default only the newest
end: null  # the last
every: null  # issue only so often, counted from start, such as 1h
warm_up: null  # days before start from which the model builds up its state; 21 or more for a conformal model without frames, else 0
drop: null  # adds the probability of a drop by more than this within each horizon: 200 in the target's unit, or 30%
energy: false  # adds the mean and the quantiles of the energy up to each horizon
plan: null  # a table of time, availability (0 to 1), setpoint and perhaps site, which the forecast obeys
device: cpu  # where the model runs: cpu, cuda, cuda:1
cache_dir: ${oc.env:SOLARNETS_CACHE,'~/.cache/solarnets'}  # where learned plants and fetched weather are kept between calls; null for nowhere
follow: false  # keep appending a forecast for each new frame or row
poll: 1.0  # seconds between two looks at the files
wait: 60.0  # seconds for which a late source is waited for
stop_after: null  # seconds without a change after which to stop following
