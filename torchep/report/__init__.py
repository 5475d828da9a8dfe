"""The report: its figures, table, files and page."""

from torchep.report.folder import check_folder
from torchep.report.report import Report
from torchep.report.storage import save_run

__all__ = ["Report", "check_folder", "save_run"]
