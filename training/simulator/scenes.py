"""Clean scenes as `(size, size, 3)` floats from 0 to 1. Many are made to look like noise."""

import string
from functools import cache

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .chance import Chance, blurred, resized
from .photographs import Photographs

_LETTERS = list(
    string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + " " * 22 + ".,("
)


def draw_scene(
    chance: Chance, photographs: Photographs, size: int, device: str
) -> tuple[np.ndarray, bool]:
    """Draw a typical scene for `device`. Also return whether it contains a photograph's grain."""
    weights = {None: 48, texture: 10, weave: 8, halftone: 2, text: 7, drawing: 8}
    weights |= {grains: {"none": 26, "camera": 3}.get(device, 9), stars: 4, cells: 8, shading: 3}
    # Sand is rare, or non-Gaussian noise would be mistaken for it and left in the image.
    weights[sand] = 14 if device == "none" else 1
    if device == "counter" and chance.odds(0.6):
        weights |= {None: 25, cells: 90, stars: 18, shading: 14}
    if device == "blurred":
        weights[shading] = 45
    if device == "wide":
        weights = {shading: 2, cells: 1, stars: 1}
    kind = chance.pick(weights)
    soft = chance.odds(0.75 if device in ("camera", "blurred") else 0.2)
    if kind is None:
        return photographs.crop(chance, size, soft), True
    if overlaid := kind in (texture, grains, sand, weave, halftone):
        ground = photographs.crop(chance, size, soft or chance.odds(0.5))
        light = np.exp(chance.between(0.03, 0.4) * chance.smooth(size, 90))[..., None]
        tint = (chance.colour() * light).clip(0, 1)
        scene = kind(chance, size, tint if kind is sand or chance.odds(0.6) else ground)
        bare = chance.pick({0: 4, 1: 3, 2: 3})  # Show no background, about half, or a patch.
        if bare:
            scene += (1 - chance.region(size, bare - 1)) * (ground - scene)
    else:
        scene = kind(chance, size)
    scene = scene.astype(np.float32).clip(0, 1)
    if device == "camera" and kind in (text, drawing):
        light = np.exp(0.15 * chance.smooth(size, 150))[..., None]
        scene = ((0.08 + 0.7 * scene) * light).clip(0, 1)
    if device == "camera" and chance.odds(0.7):
        scene = blurred(scene, chance.uniform(0.4, 1.3))
    if kind not in (grains, sand) and chance.odds(0.3 if kind is text else 0.05):  # Out of focus.
        scene = blurred(scene, chance.between(0.8, 2.5))
    return scene, overlaid


def _grid(chance: Chance, size: int, warp: float) -> tuple[np.ndarray, np.ndarray]:
    """Return coordinates that are randomly rotated, and warped by about `warp` pixels."""
    y, x = np.mgrid[:size, :size].astype(np.float32)
    angle = chance.uniform(0, np.pi) if chance.odds(0.7) else chance.normal(0, 0.04)
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    u, v = (warp * chance.smooth(size, chance.between(25, 120)) for _ in range(2))
    return u + cos * x + sin * y, v + cos * y - sin * x


def _modulated(chance: Chance, ground: np.ndarray, pattern: np.ndarray, depth: float) -> np.ndarray:
    pattern = (pattern - pattern.mean()) / (pattern.std() + 1e-6)
    hue = 1 + chance.between(0.02, 0.4) * chance.white(3)
    return ground * np.exp(depth * pattern.clip(-4, 4)[..., None] * hue - depth**2 / 2)


def texture(chance: Chance, size: int, ground: np.ndarray) -> np.ndarray:
    """Draw gravel, grass, fur or rock."""
    kind, pattern = (
        chance.pick({"leaves": 2, "strokes": 2, "fractal": 2}),
        np.zeros((2 * size,) * 2, "f4"),
    )
    if kind == "fractal":
        slope, cells = chance.uniform(0, 0.7), chance.between(1, 3) * 2.0 ** np.arange(6)
        pattern = sum(float(cell**slope) * chance.smooth(size, cell) for cell in cells)
        pattern = pattern / pattern.std()
        pattern = np.abs(pattern) if chance.odds(0.3) else pattern
    else:
        r_min, tilt, fan = (
            chance.between(1.2, 6),
            chance.uniform(0, np.pi),
            chance.between(0.1, 2),
        )
        count = min(4000, int(0.7 * (size / r_min) ** 2) + 50)
        centres, shades = (
            chance.integers(0, 2 * size, (count, 2)).tolist(),
            chance.normal(size=count),
        )
        sizes = np.sort(np.minimum(r_min / chance.random(count) ** 0.45, size / 4))[::-1]
        angles = tilt + fan * chance.normal(size=count)
        steps = (5 * sizes[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)).astype(int)
        for (x, y), shade, extent, (dx, dy) in zip(
            centres, shades, sizes, steps.tolist(), strict=True
        ):
            if kind == "leaves":
                cv2.circle(pattern, (x, y), round(extent), shade, -1)
            else:
                cv2.line(pattern, (x, y), (x + dx, y + dy), shade, max(1, round(r_min / 2)))
        pattern = resized(pattern, size, cv2.INTER_AREA)
    pattern *= np.exp(chance.uniform(0.1, 0.6) * chance.smooth(size, chance.between(8, 60)))
    return _modulated(chance, ground, pattern, chance.between(0.04, 0.5))


def grains(chance: Chance, size: int, ground: np.ndarray) -> np.ndarray:
    """Draw sand, stone or distant foliage: overlapping grains of about the size of a pixel."""
    fine, cell = 2 * size, chance.between(1.3, 4)
    polarity, pattern = chance.pick({-1: 3, 0: 2, 1: 2}), np.zeros((fine, fine), np.float32)
    stretch = 1 if chance.odds(0.7) else chance.uniform(1.2, 3)
    for layer in reversed(range(chance.integers(2, 5))):
        counts = [max(2, round(fine / (cell * 1.6**layer * k))) for k in (stretch, 1)]
        field = resized(chance.white(*counts), fine)
        shade = polarity * chance.uniform(0.5, 2.5) + chance.uniform(0.4, 1) * field[::-1, ::-1]
        np.copyto(pattern, shade, where=field > chance.uniform(0.2, 1.8))
        pattern += chance.uniform(0, 0.4) * field[::-1]
    pattern = resized(blurred(pattern, chance.uniform(0.3, 1)), size, cv2.INTER_AREA)
    pattern += chance.uniform(0, 1.5) * chance.odds(0.5) * (pattern - blurred(pattern, 0.8))
    pattern -= pattern.mean()
    pattern *= np.exp(chance.between(0.05, 0.5) * chance.smooth(size, chance.between(4, 50)))
    pattern += (
        chance.between(0.03, 0.6) * pattern.std() * chance.smooth(size, chance.between(4, 30))
    )
    if chance.odds(0.5):
        return _modulated(chance, ground, pattern, chance.between(0.04, 0.5))
    return ground + chance.between(0.015, 0.18) * (pattern / pattern.std())[..., None]


def sand(chance: Chance, size: int, ground: np.ndarray) -> np.ndarray:
    """Draw distant sand or asphalt, which differs from noise only by its specks and shadows."""
    pattern = blurred(chance.white(size, size), chance.uniform(0.3, 0.6))
    pattern /= pattern.std()
    # Common dark specks, rare darker ones, and rarer glints.
    for count, depth in (
        (chance.between(0.02, 0.3), -chance.between(0.4, 2.5)),
        (chance.between(5e-4, 1e-2), -chance.between(0.1, 0.6)),
        (chance.between(1e-4, 3e-3), chance.between(0.03, 0.3)),
    ):
        specks = _points(chance, size, count, chance.uniform(0.1, 0.35), 0)[..., 0]
        specks = blurred(specks, chance.uniform(0.35, 0.8))
        pattern += depth * specks / specks.std()
    pattern *= np.exp(chance.between(0.02, 0.25) * chance.smooth(size, chance.between(3, 40)))
    for cell in (3, 8, 24):
        pattern += chance.between(0.03, 0.35) * chance.smooth(size, cell)
    scene = _modulated(chance, ground, pattern, chance.between(0.04, 0.2))
    if chance.odds(0.5):
        shade = chance.smooth(size, chance.between(12, 60)) - chance.uniform(1.3, 2.2)
        shadow = chance.uniform(0.1, 0.4) * blurred(scene, chance.between(0.4, 1.5))
        scene += np.clip(0.5 + 10 * shade, 0, 1)[..., None] * (shadow - scene)
    return scene


def shading(chance: Chance, size: int) -> np.ndarray:
    """Draw a ramp or a smooth field, perhaps over several decades, with a few steps."""
    y, x = _grid(chance, size, chance.between(0.1, 20))
    field = x / size if chance.odds(0.4) else chance.smooth(size, chance.between(20, 300))
    if chance.odds(0.4):
        field = field + chance.between(0.03, 1) * (np.sin(y / chance.between(3, 40)) > 0)
    field = (field - field.min()) / np.ptp(field)
    if chance.odds(0.5):
        field = 10 ** (chance.uniform(1, 5) * (field - 1))
    elif chance.odds(0.2):
        field = 0.5 + chance.between(0.001, 0.1) * field
    return field[..., None] * chance.colour() ** 0.3


def weave(chance: Chance, size: int, ground: np.ndarray) -> np.ndarray:
    """Draw cloth: crossing threads of uneven thickness, plain or twilled."""
    period = chance.between(2.6, 14)
    u, v = (2 * np.pi / period * axis for axis in _grid(chance, size, chance.between(0.2, 5)))
    v, jitter = v * chance.between(0.6, 1.3), chance.between(0.05, 1.2)
    u, v = (axis + jitter * chance.smooth(size, 1.5 * period) for axis in (u, v))
    waves = (
        np.cos(u),
        np.cos(v),
        np.cos(u / 2) * np.cos(v / 2),
        np.cos(u / 2 + v / 4),
        np.cos(2 * u) / 3,
    )
    pattern = sum(chance.random() ** 2 * wave for wave in waves)
    pattern /= pattern.std() + 1e-6
    for axis in (u, v):
        threads = chance.white(4096)
        pattern += chance.uniform(0, 0.6) * threads[(axis / (2 * np.pi)).astype(int) % 4096]
    pattern *= np.exp(chance.uniform(0.05, 0.5) * chance.smooth(size, period))
    pattern += chance.uniform(0, 0.8) * chance.smooth(size, period / 2)
    return _modulated(chance, ground, blurred(pattern, 0.5), chance.between(0.02, 0.35))


def halftone(chance: Chance, size: int, ground: np.ndarray) -> np.ndarray:
    period, inks = chance.between(3, 10), []
    for _ in range(chance.pick({1: 1, 3: 1})):
        u, v = (2 * np.pi / period * axis for axis in _grid(chance, size, 0.1))
        inks.append(0.5 + (np.cos(u) + np.cos(v)) / 4)
    dots = np.clip(0.5 + period * (ground - np.stack(inks, -1)), 0, 1).astype(np.float32)
    return ground + chance.between(0.15, 1) * (blurred(dots, chance.uniform(0.3, 1)) - ground)


@cache
def _font(height: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(height) if height >= 8 else ImageFont.load_default_imagefont()


def text(chance: Chance, size: int) -> np.ndarray:
    """Draw text on a page or a screen."""
    height, top, ink = (
        round(chance.between(6, chance.pick({14: 1, 30: 2}))),
        int(chance.integers(-6, 6)),
        Image.new("L", (size, size)),
    )
    pen, leading = ImageDraw.Draw(ink), chance.between(0.95, chance.pick({1.4: 1, 2: 1}))
    pen.fontmode = "L" if chance.odds(0.8) else "1"
    while top < size:
        length = int(2.2 * size / height * (1 if chance.odds(0.7) else chance.random()))
        pen.text((-3, top), "".join(chance.choice(_LETTERS, length)), 255, _font(height))
        top += round(max(height, 9) * leading)
    cover = np.array(ink, np.float32) / 255
    fringe = 0.33 * chance.odds(0.2)  # Subpixel rendering.
    cover = np.stack([cover + fringe * (np.roll(cover, k, 1) - cover) for k in (-1, 0, 1)], -1)
    paper = (
        drawing(chance, size)
        if chance.odds(0.3)
        else chance.colour() ** chance.pick({0: 2, 0.2: 1, 2: 1})
    )
    colour = (
        chance.colour() ** 3 * chance.odds(0.5) if paper.mean() > 0.5 else chance.colour() ** 0.3
    )
    scene = (paper + cover * (colour - paper)).astype(np.float32)
    scene = scene if chance.odds(0.85) else scene.swapaxes(0, 1).copy()
    return blurred(scene, chance.between(0.3, 1.2)) if chance.odds(0.3) else scene


def drawing(chance: Chance, size: int) -> np.ndarray:
    """Draw flat shapes, outlines and hatching, as in a chart, a cartoon or a phantom."""
    canvas = np.full(
        (size, size, 3), 255 * chance.colour() ** chance.pick({0: 2, 1: 2, 9: 1, 999: 1}), np.uint8
    )
    edges, filled = chance.pick({cv2.LINE_AA: 2, cv2.LINE_8: 1}), chance.random()
    palette = [(255 * chance.colour()).tolist() for _ in range(round(chance.between(2, 12)))]
    for _ in range(round(chance.between(3, 200))):
        (x, y), (a, b) = (
            chance.integers(0, size, 2).tolist(),
            (round(chance.between(2, size / 2)) for _ in "ab"),
        )
        colour, pen = palette[chance.integers(len(palette))], chance.pick({1: 3, 2: 1, 4: 0.5})
        shape, fill = (
            chance.pick({"ellipse": 3, "box": 2, "line": 3, "hatch": 0.3}),
            chance.odds(filled),
        )
        if shape == "ellipse":
            angle = chance.uniform(0, 180)
            cv2.ellipse(canvas, (x, y), (a, b), angle, 0, 360, colour, -1 if fill else pen, edges)
        elif shape == "box":
            cv2.rectangle(canvas, (x - a, y - b), (x + a, y + b), colour, -1 if fill else pen)
        else:
            dx, dy = chance.integers(-size // 2, size // 2, 2).tolist()
            for k in range(0, 1 if shape == "line" else 60, int(chance.integers(2, 7))):
                cv2.line(canvas, (x + k, y), (x + k + dx, y + dy), colour, 1 if k else pen, edges)
    scene = canvas.astype(np.float32) / 255
    if chance.odds(0.25):
        scene *= 1 - 0.3 * (1 + np.tanh(chance.smooth(size, 200)))[..., None]
    return blurred(scene, chance.between(0.3, 2)) if chance.odds(0.3) else scene


def _points(chance: Chance, size: int, count: float, tail: float, tints: float) -> np.ndarray:
    plane, total = np.zeros((size, size, 3), np.float32), int(count * size**2) + 1
    fluxes = chance.random((total, 1)) ** -tail * np.exp(tints * chance.normal(size=(total, 3)))
    np.add.at(plane, tuple(chance.integers(0, size, (2, total))), fluxes)
    return plane


def stars(chance: Chance, size: int) -> np.ndarray:
    points = _points(chance, size, chance.between(3e-4, 0.1), chance.uniform(0.4, 1.2), 0.15)
    sky = blurred(points, chance.between(0.5, 2.2))
    sky /= np.quantile(sky[::2, ::2], chance.pick({0.995: 1, 0.9995: 1, 1: 1})) + 1e-9
    glow = chance.between(1e-4, 0.1) * np.exp(chance.uniform(0, 1) * chance.smooth(size, 70))
    return sky + chance.odds(0.7) * glow[..., None]


def cells(chance: Chance, size: int) -> np.ndarray:
    """Draw a fluorescence image: mottled bodies, filaments and spots on a dark background."""
    layers = np.zeros((3, size, size), np.float32)
    radius = chance.between(5, 60)
    for _ in range(round(chance.between(0.05, 0.6) * (size / radius) ** 2) + 1):
        axes = [round(radius * chance.between(0.5, 1.3)) for _ in range(2)]
        centre = chance.integers(0, size, 2).tolist()
        cv2.ellipse(
            layers[0], centre, axes, chance.uniform(0, 180), 0, 360, chance.between(0.3, 1), -1
        )
    mottle = sum(chance.smooth(size, cell) for cell in chance.between(2, 5) * np.array([1, 2, 5]))
    layers[0] *= np.exp(chance.uniform(0.03, 0.4) * mottle)
    bend, length = chance.between(0.03, 0.5), round(chance.between(4, 50))
    for _ in range(round(chance.between(5, 250) * (size / 192) ** 2)):
        angles = chance.uniform(0, 7) + np.cumsum(bend * chance.normal(size=length))
        path = chance.uniform(0, size, 2) + np.cumsum(
            3 * np.stack([np.cos(angles), np.sin(angles)], 1), 0
        )
        cv2.polylines(layers[1], [path.astype(np.int32)], False, chance.between(0.2, 1), 1)
    layers[2] = 8 * _points(chance, size, chance.between(3e-4, 0.03), 0.3, 0)[..., 0]
    layers[1:] *= np.exp(chance.uniform(0, 1) * chance.smooth(size, 60))
    layers *= chance.random((3, 1, 1)).astype(np.float32) ** 2
    scene = blurred(np.ascontiguousarray(layers.transpose(1, 2, 0)), chance.between(0.7, 3))
    scene = scene + chance.between(0.02, 1.5) * resized(blurred(scene[::4, ::4].copy(), 2.5), size)
    scene = scene @ (
        np.eye(3)[chance.permutation(3)] + chance.between(0.01, 1) * chance.random((3, 3))
    )
    return scene.clip(0) / (np.quantile(scene[::2, ::2], 0.999) + 1e-9) * 0.9 + chance.between(
        1e-3, 0.1
    )
