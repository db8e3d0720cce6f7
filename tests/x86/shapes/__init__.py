"""A differential test of the shapes of operands, against GNU as."""
