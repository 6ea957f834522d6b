"""Reductions and snapshot sketches on disk. docs/formats.md describes the files."""
