"""The conditional models, one to a file. docs/architecture.md shows how to add one."""
