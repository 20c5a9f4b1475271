"""What every layer uses: array types, notes and text encodings."""
