_target_: solarnets.clouds.masks.Hyta
spread: 0.03  # of (B - R) / (B + R), above which the threshold adapts
threshold: 0.25  # otherwise
