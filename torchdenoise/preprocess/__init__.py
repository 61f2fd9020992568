"""What real images need besides a denoiser: missing pixels, saturation, channels and bias."""
