_target_: solarnets.nets.unet.MaskNetwork
widths: [12, 24, 32, 48, 48]
