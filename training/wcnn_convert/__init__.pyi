from .conversion import Outcome as Outcome
from .conversion import convert as convert
from .options import ConvertOptions as ConvertOptions
