"""From the user's frame to clean columns. Nothing here knows of formulas or models.

A `Source` wraps a frame of any library, and gives its columns in `Parts`: one piece in memory, or
Dask's partitions. `reading.read` turns each piece into a `Table` of `Column`s. Whatever must be
decided for the whole table, such as whether text holds numbers, is decided from summaries that add
up over the pieces.
"""
