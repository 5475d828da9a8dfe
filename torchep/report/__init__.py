"""The report: its figures, table, files and page."""

from torchep.report.report import Report

__all__ = ["Report"]
