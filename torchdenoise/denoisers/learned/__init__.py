"""The stages of `LearnedShrinkage`, and its fitted parameters."""
