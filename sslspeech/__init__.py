"""GMMs and GMM-HMMs for speech with few transcripts. `__init__.pyi` lists the public API."""

import lazy_loader

__version__ = "0.4.0"

# Each name is imported on first use, so that the command starts without torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
