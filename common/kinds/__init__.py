"""The kinds of input, with a module for each. `table.py` lists them. Nothing here does I/O."""
