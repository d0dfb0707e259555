from .audit import LabelAudit as LabelAudit
from .audit import audit_labels as audit_labels
from .loop import train as train
from .options import TrainOptions as TrainOptions
from .scoring import score_probe as score_probe
