"""Clean scenes, and two independent noisy exposures of each, as real devices would make them."""

from .exposures import Exposures, expose
from .photographs import Photographs
from .scenes import draw_scene

__all__ = ["Exposures", "Photographs", "draw_scene", "expose"]
