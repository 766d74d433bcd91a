_target_: solarnets.clouds.masks.Ratio
threshold: 0.1  # of (B - R) / (B + R)
