"""The programs that stand in for another tool, and take its command line."""
