"""Crops of photographs, at any scale and angle."""

import math
from pathlib import Path

import cv2
import numpy as np
import torch
from PIL import Image

import torchdenoise as td

from .chance import Chance, blurred

_REDUCTIONS = 0.2, 0.3, 0.4, 0.55, 0.75, 1.0
_GRAIN = 2.5  # The approximate σ of the film grain, which would otherwise be learned as texture.


class Photographs:
    def __init__(self, folder: Path) -> None:
        self.copies: list[list[np.ndarray]] = []
        self.grainless: list[list[np.ndarray]] = []
        smooth = td.BivariateShrink(transform="swt", levels=3, sigma=_GRAIN)
        for path in sorted(folder.glob("*.png")):
            with Image.open(path) as file:
                image = file.convert("RGB").crop((4, 4, file.width - 4, file.height - 4))
            pixels = torch.from_numpy(np.array(image, "f4")).movedim(-1, 0)
            grainless = (smooth(pixels) / 255).movedim(0, -1).contiguous().numpy()
            self.grainless.append(
                [grainless, cv2.resize(grainless, None, None, 0.6, 0.6, cv2.INTER_AREA)]
            )
            sizes = [(round(image.width * r), round(image.height * r)) for r in _REDUCTIONS]
            copies = (image.resize(size, Image.Resampling.LANCZOS) for size in sizes)
            self.copies.append([*(np.array(copy, "f4") / 255 for copy in copies), grainless])
        if not self.copies:
            raise FileNotFoundError(f"{folder} holds no PNG files")

    def crop(self, chance: Chance, size: int, soft: bool) -> np.ndarray:
        """Return a random crop: sharp like a downscaled image, or `soft` like a dense sensor's."""
        if soft or chance.odds(0.75):
            return self._crop(chance, size, soft)
        crops = (self._crop(chance, size, soft) for _ in range(3))
        # Take the crop with the most detail.
        return max(crops, key=lambda crop: np.median(np.abs(np.diff(crop[::4, :, 1]))))

    def _crop(self, chance: Chance, size: int, soft: bool) -> np.ndarray:
        copies = (self.grainless if soft else self.copies)[chance.integers(len(self.copies))]
        image, zoom = copies[chance.integers(len(copies))], chance.between(1, 4) if soft else 1.0
        angle = chance.uniform(0, 360) if chance.odds(0.7 if soft else 0.2) else 0
        radius = min(size / zoom / 2, min(image.shape[:2]) / 2 - 1)
        centre = [round(chance.uniform(radius, side - radius)) for side in image.shape[1::-1]]
        matrix = cv2.getRotationMatrix2D(centre, angle + 90 * int(chance.integers(4)), zoom)
        matrix[:, 2] += size // 2 - np.array(centre)
        options = {"flags": cv2.INTER_CUBIC, "borderMode": cv2.BORDER_REFLECT}
        crop = cv2.warpAffine(image, matrix, (size, size), **options)
        crop = np.ascontiguousarray(crop[:, ::-1] if chance.odds(0.5) else crop)
        if chance.odds(0.25):  # Shallow depth of field.
            crop += chance.region(size) * (blurred(crop, chance.between(1, 5)) - crop)
        if not soft and chance.odds(0.3):
            crop += chance.uniform(0, 1.5) * (crop - blurred(crop, chance.uniform(0.6, 1.2)))
        if chance.odds(0.5):
            grey = crop.mean(-1, keepdims=True)
            crop = grey + chance.between(0.5, 2) * (crop[..., chance.permutation(3)] - grey)
        return crop.clip(0, 1) ** math.exp(chance.normal(0, 0.25))
