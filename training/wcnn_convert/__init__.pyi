from .conversion import convert as convert
from .options import ConvertOptions as ConvertOptions
from .outcome import Outcome as Outcome
