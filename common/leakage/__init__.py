"""How much has been disclosed about a block, under its own id and under others. Nothing here does I/O."""
