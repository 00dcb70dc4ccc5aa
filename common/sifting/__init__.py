"""How detections are paired, sifted and tested. Nothing here does I/O."""
