"""Files as messages, so that a job on files takes the same path as one on Kafka."""

from sketchd.files.file_log import FileLog
from sketchd.files.reading import read_file

__all__ = ["FileLog", "read_file"]
