"""A table's columns, from the reader to the model."""
