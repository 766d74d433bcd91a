_target_: torch.optim.lr_scheduler.OneCycleLR
interval: step
