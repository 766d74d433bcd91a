_target_: solarnets.clouds.masks.Saturation
threshold: 0.41
