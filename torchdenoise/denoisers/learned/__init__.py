"""The stages of `LearnedShrinkage`, and its trained parameters."""
