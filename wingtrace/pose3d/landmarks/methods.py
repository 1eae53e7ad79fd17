"""The landmark methods by name. Each is imported when it is asked for: torch may be absent."""

from importlib import import_module

from wingtrace.core.choices import LandmarkMethod
from wingtrace.core.extras import needing_extra
from wingtrace.pose3d.landmarks.interface import Finder

_FINDERS = {
    LandmarkMethod.HEATMAP: ("networks.heatmap.finder", "HeatmapFinder"),
    LandmarkMethod.VGG: ("networks.vgg", "VggFinder"),
    LandmarkMethod.PARTS: ("parts.finders", "PartsFinder"),
    LandmarkMethod.MIXTURE: ("parts.finders", "MixtureFinder"),
}


def finder_class(method: LandmarkMethod) -> type[Finder]:
    module, name = _FINDERS[method]
    with needing_extra("nn", str(method), "--method parts"):
        finder: type[Finder] = getattr(import_module(f"wingtrace.pose3d.{module}"), name)
    return finder
