from .core.engine.monitor import Cancelled as Cancelled
from .core.engine.monitor import Monitor as Monitor
from .dicom import DicomError as DicomError
from .dicom import DicomWarning as DicomWarning
from .dicom import Scan as Scan
from .dicom import read_dicom as read_dicom
from .dicom import write_dicom as write_dicom
