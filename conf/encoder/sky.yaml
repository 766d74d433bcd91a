_target_: solarnets.predictors.sky.SkyEncoder
_partial_: true
mask: ${mask}
mask_from: null  # the model.ckpt of an experiment=cloud_mask run with the same mask=
methods: [persistence, hmd, piv, lucas_kanade, dense_lucas_kanade]  # to choose from; the last is the default
choose: true  # each horizon's method and smoothing, on validation frames
size: 128  # pixels at most on a side of the cloud map
max_zenith: 65  # degrees at which the map ends
memory: 5  # pairs of frames over which motion is averaged
radius: 10  # degrees around the Sun in which the cover is taken
