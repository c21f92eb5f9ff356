"""The rig preset: the paper's weighted predictor, with what a noisy rig needs round it. See docs/method.md."""
