"""One reader per file format. ``interface`` states what they share."""
