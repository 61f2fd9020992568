"""Clean volumes: video made from photographs, solid shapes, and microscope specimens."""

import cv2
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from .chance import Chance
from .photographs import Photographs
from .scenes import text

Shape = tuple[int, int, int]


def draw_volume(chance: Chance, photographs: Photographs, shape: Shape, colour: bool) -> np.ndarray:
    """Draw a `(D, H, W, C)` volume with H = W. C is 3 if `colour`, and otherwise 1 or 3."""
    volume = _one_scene(chance, photographs, shape, colour)
    if chance.odds(0.15):  # A scene cut, or a few frames of another scene.
        start = chance.integers(1, shape[0])
        stop = start + chance.pick({1: 3, 2: 1, 3: 1}) if chance.odds(0.5) else None
        other = _one_scene(chance, photographs, shape, colour)
        volume, other = (v.copy() for v in np.broadcast_arrays(volume, other))
        volume[start:stop] = other[start:stop]
    return volume.astype(np.float32)


def _one_scene(chance: Chance, photographs: Photographs, shape: Shape, colour: bool) -> np.ndarray:
    kinds = {_footage: 56, _pages: 5} | ({} if colour else {_tissue: 30, _solids: 6, _specimen: 13})
    kind = chance.pick(kinds)
    if kind in (_footage, _pages):
        return kind(chance, shape, photographs)
    # The distance between slices, in pixels.
    spacing = chance.between(*chance.pick({(1, 1): 45, (0.5, 1): 12, (1, 3): 25, (3, 12): 18}))
    return kind(chance, shape, spacing)[..., None]


def _pages(chance: Chance, shape: Shape, photographs: Photographs) -> np.ndarray:
    if chance.odds(0.25):
        return np.stack([text(chance, shape[1]) for _ in range(shape[0])])
    return np.stack([photographs.crop(chance, shape[1], soft=False) for _ in range(shape[0])])


def _footage(chance: Chance, shape: Shape, photographs: Photographs) -> np.ndarray:
    """Draw a video of layers that move independently."""
    side, frames = 2 * shape[1], np.zeros((*shape, 3), np.float32)
    for layer in range(chance.pick({1: 4, 2: 4, 3: 2})):
        image = photographs.crop(chance, side, soft=chance.odds(0.15))
        outline = chance.smooth(side, chance.between(20, 70)) - chance.uniform(0, 0.6)
        cover = np.clip(0.5 + outline * chance.between(8, 40), 0, 1) if layer else outline * 0 + 1
        source = np.dstack([image, cover]).astype(np.float32)
        speed = chance.between(0.04, 3 if chance.odds(0.9) else 10) * chance.odds(0.7 + layer)
        for frame, positions in zip(frames, _motion(chance, shape, speed) + side / 4, strict=True):
            moved = cv2.remap(source, *positions, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
            frame += moved[..., 3:].clip(0, 1) * (moved[..., :3] - frame)
    if chance.odds(0.5):  # Changing light.
        frames *= 1 + chance.between(0.003, 0.06) * _field(chance, shape, 20, 6)[..., None]
    if chance.odds(0.15):
        frames *= 1 + chance.between(0.003, 0.08) * chance.white(shape[0], 1, 1, 1)
    # Footage that counts as clean still has a camera's grain.
    return frames + chance.uniform(0, 2.5 / 255) * chance.odds(0.6) * chance.white(*shape, 1)


def _motion(chance: Chance, shape: Shape, speed: float) -> np.ndarray:
    """Return each frame's `(D, 2, H, W)` source coordinates: pan, zoom, rotation and warping."""
    depth, size = shape[:2]
    grid = np.indices(shape[1:])[::-1].astype(np.float32)
    x, y = (grid - size / 2) / size
    modes = [(1 + 0 * x, 0 * x), (0 * x, 1 + 0 * x), (x, y), (-y, x)]
    sway, cell = chance.between(0.1, 1) * chance.odds(0.5), chance.between(12, 50)
    modes += [[sway * chance.smooth(size, cell) for _ in range(2)] for _ in range(2)]
    changes = ndimage.gaussian_filter1d(chance.white(depth, 6), chance.between(0.4, 3), 0)
    velocity = chance.uniform() * chance.white(6) + chance.uniform() * changes / changes.std()
    if chance.odds(0.35):  # Jolts.
        velocity *= chance.lognormal(0, 1, (depth, 1))
    path = speed * velocity.cumsum(0)
    return (grid + np.tensordot(path - path[depth // 2], np.array(modes), 1)).astype(np.float32)


def _field(chance: Chance, shape: Shape, width: float, spacing: float) -> np.ndarray:
    """Draw a smooth field of unit variance, as a sum of Gaussians of this width in pixels."""
    bases = []
    for side, step in zip(shape, (spacing, 1, 1), strict=True):
        positions = np.arange(side) * step / width + chance.uniform()
        basis = np.exp(-((positions[:, None] - np.arange(-2, positions[-1] + 3)) ** 2) / 2)
        bases.append((basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32))
    field = chance.white(*(basis.shape[1] for basis in bases))
    for basis in bases:
        field = np.tensordot(field, basis, (0, 1))
    return field


def _inside(field: np.ndarray) -> np.ndarray:
    """Return the fraction of each voxel in which the field is positive."""
    slope = np.sqrt(sum(step**2 for step in np.gradient(field)))
    return np.clip(0.5 + field / (slope + 1e-6), 0, 1)


def _imaged(chance: Chance, volume: np.ndarray, spacing: float) -> np.ndarray:
    """Add texture, shading and a scanner's blur."""
    shape = volume.shape
    if chance.odds(0.6):
        grain = _field(chance, shape, chance.between(0.7, 4), spacing)
        volume = volume * (1 + chance.between(0.005, 0.12) * grain)
    volume = volume * (1 + chance.between(0.01, 0.15) * _field(chance, shape, 25, spacing))
    width = chance.between(0.3, 1.2) * chance.odds(0.75)
    return ndimage.gaussian_filter(volume, (width * chance.between(0.8, 2) / spacing, width, width))


def _tissue(chance: Chance, shape: Shape, spacing: float) -> np.ndarray:
    """Draw folded layers of uniform brightness, with gentle curves or tight ones."""
    volume = np.full(shape, chance.uniform(0, 0.8) * chance.odds(0.7), np.float32)
    for _ in range(chance.integers(1, 3)):
        width = chance.between(2.5, 22)
        field = _field(chance, shape, width, spacing)
        field += chance.between(0.03, 0.5) * _field(chance, shape, max(width / 3, 1.2), spacing)
        if chance.odds(0.3):  # Creases.
            field = 1.5 * (0.7 - np.abs(field))
        level, region = chance.uniform(-1, 0.7), 1.0
        if chance.odds(0.4):
            region = _inside(_field(chance, shape, chance.between(12, 40), spacing) + 0.3)
        for _ in range(chance.integers(1, 5)):
            volume += region * _inside(field - level) * (chance.uniform(0, 0.9) - volume)
            level += chance.between(1, 7) * 0.7 / width
    return _imaged(chance, volume, spacing)


def _solids(chance: Chance, shape: Shape, spacing: float) -> np.ndarray:
    """Draw ellipsoids, boxes and rods, at any angle."""
    grid = np.moveaxis(np.indices(shape), 0, -1) * np.float32([spacing, 1, 1])
    volume = np.full(shape, chance.uniform(0, 0.5), np.float32)
    for _ in range(chance.integers(3, 14)):
        rotation = Rotation.from_rotvec(chance.white(3) * chance.odds(0.7)).as_matrix()
        radii = np.array([chance.between(1.5, 30) for _ in range(3)])
        local = (grid - chance.random(3) * grid[-1, -1, -1]) @ np.float32(rotation / radii)
        distance = np.linalg.norm(local, chance.pick({2: 2, np.inf: 1}), axis=-1)
        volume += _inside(1 - distance) * (chance.uniform() - volume)
    return _imaged(chance, volume, spacing)


def _specimen(chance: Chance, shape: Shape, spacing: float) -> np.ndarray:
    """Draw fluorescent filaments, spots and grainy nuclei on a dark background."""
    steps, light = np.array([spacing, 1, 1]), np.zeros(shape, np.float32)
    width = chance.between(0.6, 2)
    widths = width * np.array([chance.uniform(1, 3), 1, 1]) / steps
    for length in (160, 1):
        count = round(chance.between(3, 40 if length > 1 else 300)) * chance.odds(0.6)
        bends = chance.between(0.01, 0.15) * chance.white(count, length, 3).cumsum(1)
        heading = chance.white(count, 1, 3) + bends
        paths = (0.5 * heading / np.linalg.norm(heading, axis=2, keepdims=True)).cumsum(1) / steps
        points = (paths + chance.random((count, 1, 3)) * shape).reshape(-1, 3) % shape
        weights = chance.lognormal(0, 0.5, count).repeat(length)
        dots = np.histogramdd(points, shape, [(0, side) for side in shape], weights=weights)[0]
        glow = ndimage.gaussian_filter(dots, widths)
        light += chance.between(0.3, 1.2) * glow / (glow.max() or 1)
    if chance.odds(0.6) or not light.any():
        nuclei = _inside(_field(chance, shape, chance.between(3, 12), spacing) - chance.uniform())
        nuclei *= np.exp(chance.between(0.05, 0.5) * _field(chance, shape, 1.2, spacing))
        light += chance.between(0.15, 0.7) * ndimage.gaussian_filter(nuclei, widths / 1.5)
    return light + chance.uniform(0, 1) * ndimage.gaussian_filter(light, 4 * widths)
