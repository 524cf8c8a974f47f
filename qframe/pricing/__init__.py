"""Models, products and Greeks."""
