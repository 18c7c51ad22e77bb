"""Data as people have them: files, tables, labels, and the forms that a simulator returns."""
