"""One script for each figure of Li, Horowitz, Gingrich and Fakhri (2019); see docs/paper.md."""
