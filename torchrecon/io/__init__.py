"""From a scanner's files to data ready for a solver, and from a volume to a file.

See docs/scans.md.
"""

from torchrecon.io._preparing.center import find_center
from torchrecon.io._preparing.plan import Plan, Problem, plan_scan
from torchrecon.io._reading.scan_file import ScanFile, open_scan
from torchrecon.io._write import save_volume

__all__ = ["Plan", "Problem", "ScanFile", "find_center", "open_scan", "plan_scan", "save_volume"]
