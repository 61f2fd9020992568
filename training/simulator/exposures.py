"""Simulated imaging devices. Each draws its settings once, then makes any number of exposures."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from .chance import Chance, blurred, resized
from .distributions import noise_source
from .photographs import Photographs
from .scenes import draw_scene

Device = Callable[[float], np.ndarray]
"""Returns an exposure. The argument scales additive noise, and 0 turns all noise off."""

# Camera noise is rare in grey images, where it looks much like sand.
_GREY_DEVICES = {"none": 23, "additive": 42, "counter": 25, "coherent": 9, "camera": 2}
_COLOUR_DEVICES = {"none": 16, "additive": 33, "counter": 10, "coherent": 1, "camera": 60}
_SPECIAL_DEVICES = {
    "aliased": {"none": 15, "additive": 20, "counter": 65},
    "camera": {"camera": 1},
    "blurred": {"blurred": 1},
    "wide": {"wide": 1},
}
_ENLARGERS = {
    cv2.INTER_CUBIC: 3,
    cv2.INTER_LINEAR: 3,
    cv2.INTER_LANCZOS4: 1,
    cv2.INTER_NEAREST: 0.7,
}


class Exposures(NamedTuple):
    """Two noisy exposures and the clean image, as `(size, size, 1 or 3)` from about 0 to 1.

    `clipped` means that noise was added to `clean`, and the sum was clipped at 0 and 1.
    `exact` means that `clean` has neither grain nor rounding, so that even faint noise matters.
    """

    first: np.ndarray
    second: np.ndarray
    clean: np.ndarray
    clipped: bool
    exact: bool
    device: str


def expose(
    chance: Chance, photographs: Photographs, size: int, grey: bool, special: str | None = None
) -> Exposures:
    """`special` names a device, or is `"aliased"` for an image like one plane of a raw mosaic."""
    usual = _GREY_DEVICES if grey else _COLOUR_DEVICES
    name, aliased = (
        chance.pick(_SPECIAL_DEVICES[special] if special else usual),
        special == "aliased",
    )
    zoom = 1.0
    if name != "none" and chance.odds(0.15 if name == "additive" else 0.06):
        zoom = chance.pick({2: 2, chance.between(1.1, 3): 2, chance.between(0.6, 0.95): 1})
    side = 2 * round(size / zoom / 2)
    scene, grainy = (_aliased_scene if aliased else draw_scene)(chance, photographs, side, name)
    weights = chance.dirichlet([2, 3, 1]).astype(np.float32)[:, None]
    as_grey = grey or chance.odds(0.04)  # Some grey images are stored as RGB.
    scene = scene @ weights if as_grey and name != "camera" else scene
    if chance.odds(0.15):  # Haze, or a detail of little contrast.
        scene = scene.mean() + chance.between(0.2, 1) * (scene - scene.mean())
    if chance.odds(0.3 if name == "camera" else 0.05):  # Blown highlights, which have no noise.
        scene = scene * chance.uniform(1.05, 1.5) / (np.quantile(scene, 0.97) + 0.1)
    devices = {"additive": _additive, "counter": _counter, "coherent": _coherent, "camera": _camera}
    devices |= {"blurred": _blurred_noise, "wide": _wide_range_counter}
    capture, method = (
        devices.get(name, _perfect)(chance, scene.astype(np.float32)),
        chance.pick(_ENLARGERS),
    )
    odds = {"none": 0.35, "additive": 0.2, "counter": 0.03, "coherent": 0.08, "camera": 0.5}.get(
        name, 0
    )
    quality = chance.odds(odds) and round(
        chance.uniform(85, 100)
        if name == "camera" and chance.odds(0.75)
        else chance.uniform(45, 98)
    )
    sampling = chance.pick({0x221111: 3, 0x211111: 1, 0x111111: 1})
    eight_bits = bool(quality) or name == "camera" or (name != "wide" and chance.odds(0.55))
    shift = chance.integers(0, 8, 2) * chance.odds(0.6)  # A crop moves the JPEG's grid.

    exact = not (grainy or eight_bits)
    faintness = chance.between(0.01, 1) if exact and chance.odds(0.3) and name == "additive" else 1

    frame = [slice(chance.integers(1, size // 3)), slice(None)][:: chance.pick({1: 1, -1: 1})]
    framed, paint = chance.odds(0.05), chance.pick({0: 2, 1: 1})

    def develop(amount: float) -> np.ndarray:
        image = capture(amount * faintness).astype(np.float32)
        image = image @ weights if as_grey and image.shape[2] == 3 else image
        image = resized(image, size, method if zoom > 1 else cv2.INTER_AREA) if zoom != 1 else image
        if framed:
            image[tuple(frame)] = paint
        if eight_bits:
            image = image.clip(0, 1)
            if amount or name == "none":
                image = _stored(image, quality, sampling, shift)
        return image if grey else np.broadcast_to(image, (size, size, 3)).copy()

    first = develop(1)
    if name == "none":
        return Exposures(first, first, first, False, False, name)
    clipped = eight_bits and name == "additive"
    return Exposures(first, develop(1), develop(0), clipped, exact, name)


def _aliased_scene(
    chance: Chance, photographs: Photographs, size: int, device: str
) -> tuple[np.ndarray, bool]:
    if chance.odds(0.75):
        scene, grainy = photographs.crop(chance, 2 * size, chance.odds(0.2)), True
    else:
        scene, grainy = draw_scene(chance, photographs, 2 * size, "additive")
    is_linear = device == "counter" and chance.odds(0.75)
    return scene[::2, ::2] ** (chance.uniform(1.8, 2.4) if is_linear else 1), grainy


def _stored(image: np.ndarray, quality: int, sampling: int, shift: np.ndarray) -> np.ndarray:
    pixels = (image * 255 + 0.5).astype(np.uint8)
    if quality:
        options = [cv2.IMWRITE_JPEG_QUALITY, quality, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, sampling]
        padded = np.pad(pixels[..., ::-1], ((shift[0], 0), (shift[1], 0), (0, 0)), "reflect")
        decoded = cv2.imdecode(cv2.imencode(".jpg", padded, options)[1], cv2.IMREAD_UNCHANGED)
        pixels = decoded.reshape(padded.shape)[shift[0] :, shift[1] :, ::-1]
    return pixels.astype(np.float32) / 255


def _perfect(chance: Chance, scene: np.ndarray) -> Device:
    return lambda amount: scene


def _vignette(chance: Chance, size: int, most: float) -> np.ndarray:
    """Return a gain map that rises from 1 to at most `most`, radially or irregularly."""
    if chance.odds(0.3):
        rise = 0.5 + 0.5 * np.tanh(chance.smooth(size, chance.between(60, 200)))
    else:
        y, x = (
            np.mgrid[:size, :size] / size
            - 0.5
            - chance.normal(0, chance.between(0.02, 0.6), (2, 1, 1))
        )
        rise = np.hypot(y, x) ** chance.uniform(1, 2.5)
        rise = (rise - rise.min()) / np.ptp(rise)
    return (1 + (chance.between(1.5, most) - 1) * rise)[..., None].astype(np.float32)


def _banding(
    chance: Chance, shape: tuple[int, ...], odds: float
) -> Callable[[], np.ndarray | float]:
    """Return a sampler of offsets for whole rows or columns, in units of the other noise."""
    if not chance.odds(odds):
        return lambda: 0.0
    rows, columns = chance.pick({(1, 0): 3, (0, 1): 2, (1, 1): 0.5})
    strength, depth = chance.between(0.15, 1.6), chance.pick({1: 1, shape[2]: 1})
    return lambda: (
        strength
        * (rows * chance.white(shape[0], 1, depth) + columns * chance.white(1, shape[1], depth))
    )


def _additive(chance: Chance, scene: np.ndarray) -> Device:
    """Simulate noise of any distribution and correlation, which may vary across the image."""
    size, level = (
        len(scene),
        np.float32(
            chance.between(1.5, 70) / 255 if chance.odds(0.5) else chance.uniform(5, 55) / 255
        ),
    )
    gains = np.exp(chance.pick({0: 4, 0.3: 1}) * chance.white(scene.shape[2]))
    if chance.odds(0.2):
        rise = _vignette(chance, size, 14)
        level = level * rise / np.sqrt(rise.max() * rise.mean())
    if chance.odds(0.1):  # Multiplicative, or following any other power of the brightness.
        power = chance.pick({1: 2, chance.uniform(-0.6, 1): 1})
        level = level * ((scene + 0.03) / (scene.mean() + 0.03)) ** power
    banding, noise = _banding(chance, scene.shape, 0.15), noise_source(chance, scene.shape)
    return lambda amount: (
        scene + amount * level * gains * (noise() + banding()) if amount else scene
    )


def _blurred_noise(chance: Chance, scene: np.ndarray) -> Device:
    """Simulate Gaussian noise with a short correlation, which is the most like a grainy surface."""
    level, width = chance.between(2, 30) / 255, chance.uniform(0.4, 0.85)

    def capture(amount: float) -> np.ndarray:
        noise = blurred(chance.white(*scene.shape), width)
        return scene + amount * level * noise / noise.std()

    return capture


def _coherent(chance: Chance, scene: np.ndarray) -> Device:
    """Simulate the magnitude of a complex signal, as in radar, ultrasound, OCT and MRI."""
    looks, has_speckle = chance.pick({1: 5, 2: 2, 3: 1, 5: 1, 8: 1}), chance.odds(0.8)
    widths = [chance.between(0.35, 1.1) * chance.odds(0.8) for _ in range(2)]
    widths = widths if chance.odds(0.65) else [0, 0]
    # The intensity is shown as it is, as an amplitude, compressed further, or in decibels.
    power = chance.pick({1: 1, 0.5: 2, 0.25: 2, 0: 4}) if has_speckle else 0.5
    light = (scene + 0.01) ** (1 / power) if power else 10 ** (chance.uniform(1, 4.5) * scene)
    floor = chance.between(1e-4, 0.3) * chance.odds(0.7 if has_speckle else 1) * light.mean()

    def display(intensity: np.ndarray) -> np.ndarray:
        return intensity**power if power else np.log(intensity + 1e-6 * light.min())

    def field() -> np.ndarray:
        parts = blurred(chance.white(*scene.shape[:2], 2 * scene.shape[2]), *widths)
        return np.ascontiguousarray(parts / (parts.std() * 2**0.5), np.float32).view(np.complex64)

    def intensity() -> np.ndarray:
        if has_speckle:
            return (light + floor) * np.mean([abs(field()) ** 2 for _ in range(looks)], 0)
        return abs(np.sqrt(light) + np.sqrt(floor) * field()) ** 2

    ends = chance.between(1e-4, 0.15) * (power < 0.5), 1 - chance.between(1e-5, 1e-2)
    low, high = np.quantile(display(intensity()), ends)
    return lambda amount: (display(intensity() if amount else light + floor) - low) / (high - low)


def _counter(chance: Chance, scene: np.ndarray) -> Device:
    """Simulate a microscope or telescope: photon counts, gain, read noise and a display range."""
    photons = chance.between(0.5, 300) if chance.odds(0.75) else chance.between(100, 3e5)
    read, excess = (
        chance.between(0.1, 8) * chance.odds(0.6),
        chance.uniform(0.2, 1) * chance.odds(0.35),
    )
    read = min(read, 0.3 * photons**0.75)
    smear = (chance.uniform(0.3, 0.8), chance.uniform(0, 0.45)) if chance.odds(0.25) else None
    offset, banding = (
        chance.odds(0.6) * chance.uniform(0, 0.15),
        _banding(chance, scene.shape, 0.12),
    )
    gain = 1 if offset == 0 else chance.uniform(0.4, 1) * (1 - offset)

    ideal = chance.odds(0.25)  # Shot noise only.

    def capture(amount: float) -> np.ndarray:
        counts = scene * photons
        if amount:
            noise = (chance.poisson(counts) - counts).astype(np.float32)
            if ideal:
                return offset + gain * (counts + noise) / photons
            spread = np.sqrt((counts + noise).clip(0) * excess**2 + read**2)
            noise += spread * chance.white(*scene.shape) + 0.4 * read * banding()
            counts = counts + (noise if smear is None else blurred(noise, *smear))
        return offset + gain * counts / photons

    return capture


def _wide_range_counter(chance: Chance, scene: np.ndarray) -> Device:
    """Simulate photon counts that span several decades, as in astronomy and diffraction."""
    heights = (scene - scene.min()) / (np.ptp(scene) + 1e-6)
    exponents = chance.uniform(1.5, 5.5) * heights.astype(np.float64) ** chance.between(1, 4)
    counts = chance.between(1, 100) * 10**exponents
    return lambda amount: (chance.poisson(counts) if amount else counts) / counts.max()


def _camera(chance: Chance, scene: np.ndarray) -> Device:
    """Simulate shot and read noise on a Bayer mosaic, followed by in-camera processing."""
    size, gamma = len(scene), chance.uniform(1.8, 2.6)
    dimming = chance.between(0.08, 1) if chance.odds(0.4) else 1.0
    mixing = np.eye(3) + chance.uniform(0, 1) * np.array(
        [[0.8, -0.65, -0.15], [-0.2, 0.55, -0.35], [0.02, -0.6, 0.58]]
    )
    balance = np.array([chance.uniform(1.3, 2.5), 1, chance.uniform(1.3, 2.5)])
    to_rgb = (mixing * balance).astype(np.float32)
    light = ((scene**gamma * dimming) @ np.linalg.inv(to_rgb).T).clip(0)
    mosaic = light[..., 1].copy()
    mosaic[::2, ::2], mosaic[1::2, 1::2] = light[::2, ::2, 0], light[1::2, 1::2, 2]
    shot = chance.between(7e-5, 2e-2) * dimming**0.5
    read = shot * chance.between(0.5, 12)
    shading = _vignette(chance, size, 3)[..., 0] if chance.odds(0.12) else 1.0
    deviation, banding = (
        np.sqrt(shot * mosaic + min(read, 0.03) ** 2) * shading,
        _banding(chance, (size, size, 1), 0.1),
    )
    demosaic = chance.pick(
        {_gradient_corrected: 3, cv2.COLOR_BayerBG2RGB: 1, cv2.COLOR_BayerBG2RGB_EA: 1}
    )
    maze = chance.between(0.1, 0.6) * chance.odds(0.6)  # Artefacts of adaptive demosaicing.
    processed, curve, toe = (
        chance.odds(0.55),
        chance.uniform(0, 0.8) * chance.odds(0.5),
        chance.between(0.002, 0.03),
    )
    chroma_width, chroma_kept = chance.between(0.6, 5), chance.between(0.02, 0.5)
    luma_width, luma_kept, edge = (
        chance.between(0.5, 1.6),
        chance.between(0.1, 1),
        chance.between(0.02, 0.3),
    )
    sharpening, radius = chance.uniform(0, 1.5) * chance.odds(0.7), chance.uniform(0.6, 1.6)

    def capture(amount: float) -> np.ndarray:
        raw = mosaic
        if amount:
            raw = (
                raw
                + deviation * chance.white(size, size)
                + 0.3 * min(read, 0.03) * np.squeeze(banding() + np.zeros((size, size, 1), "f4"))
            )
        if callable(demosaic):
            linear = demosaic(raw.astype(np.float32))
        else:
            counts = ((raw + 0.25).clip(0, 2) * 30000 + 0.5).astype(np.uint16)
            linear = cv2.cvtColor(counts, demosaic).astype(np.float32) / 30000 - 0.25
        if amount and maze:
            linear += maze * blurred(deviation, 0.8)[..., None] * chance.white(size, size, 3)
        linear = (linear @ to_rgb.T).clip(0, 1)
        image = ((linear + toe) ** (1 / gamma) - toe ** (1 / gamma)) / (
            1 - toe ** (1 / gamma) + toe / gamma
        )
        image += curve * (image * image * (3 - 2 * image) - image)
        if not processed:
            return image
        luma = image @ np.array([0.3, 0.59, 0.11], np.float32)
        chroma = image - luma[..., None]
        chroma += (1 - chroma_kept) * (blurred(chroma, chroma_width) - chroma)
        luma += (1 - luma_kept) * (cv2.bilateralFilter(luma, 5, edge, luma_width) - luma)
        return (luma + sharpening * (luma - blurred(luma, radius)))[..., None] + chroma

    return capture


def _gradient_corrected(raw: np.ndarray) -> np.ndarray:
    """Demosaic by gradient-corrected interpolation of green, then of the differences from green."""
    taps = np.array([-0.125, 0.25, 0.25, 0.25, -0.125], np.float32)
    green = cv2.filter2D(raw, -1, taps[None]) + cv2.filter2D(raw, -1, taps[:, None])
    green[::2, 1::2], green[1::2, ::2] = raw[::2, 1::2], raw[1::2, ::2]
    planes, tent = [], np.array([0.5, 1, 0.5], np.float32)
    for phase in (0, 1):
        difference = np.zeros_like(raw)
        difference[phase::2, phase::2] = (raw - green)[phase::2, phase::2]
        planes.append(green + cv2.sepFilter2D(difference, -1, tent, tent))
    return np.stack([planes[0], green, planes[1]], -1)
