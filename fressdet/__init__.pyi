from fressdet.detections import Detections as Detections
from fressdet.detector import Detector as Detector
from fressdet.errors import FressDetError as FressDetError
from fressdet.errors import InputError as InputError
from fressdet.errors import ModelError as ModelError
from fressdet.errors import UsageError as UsageError
from fressdet.variants.speiwnet import SpeIWNet as SpeIWNet

__version__: str
