from .folding.fold import fold as fold
from .options import ExportOptions as ExportOptions
from .pipeline import export_model as export_model
