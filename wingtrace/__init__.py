"""3D paths, pose and wingbeat of flying animals from video. docs/api.md lists the API."""

import lazy_loader

# __init__.pyi lists the public names. Each is imported on first use, so that the command line
# starts without numba, pandas or OpenCV.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("__version__")
