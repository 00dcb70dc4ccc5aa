"""A block as a node submits it, and the report and outcome that it ends in. Nothing here does I/O."""
