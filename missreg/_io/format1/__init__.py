"""The frozen reader of format 1.

A format-1 file holds the formula and options as the user wrote them, and not the model that they
resolved to. So this package keeps the parser and the rules of the release that wrote that format.
They must never follow the present ones: tests/test_released_formats.py holds them to that release's
numbers.
"""
