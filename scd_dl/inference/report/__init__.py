"""A scored recording as one HTML page that needs no network, and an index of many such pages."""

from scd_dl.inference.report.writing import ReportFolder, check_page, write_report

__all__ = ["ReportFolder", "check_page", "write_report"]
