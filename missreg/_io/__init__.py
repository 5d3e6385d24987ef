"""The saved format, and a frozen reader for each older one."""
