"""The spatial Bayesian latent factor model, and the subject-wise baseline of its paper."""
