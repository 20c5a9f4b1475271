"""What every layer uses: array types, notes, stops and text encodings."""
