from .loop import train as train
from .options import TrainOptions as TrainOptions
