"""The LightningModules. Each owns a predictor and knows how to fit it."""
