"""Files, encodings, progress, interrupts and lazy imports."""
