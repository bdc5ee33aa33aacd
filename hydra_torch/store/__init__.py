"""The files that we write. docs/stored-files.md describes them."""
