"""Image classifiers whose answer stays put when the picture moves by a pixel.

The names in ``__all__`` are public. torch is imported only when a name that needs it is used.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
