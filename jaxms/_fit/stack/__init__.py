"""Many curves of one model, each fitted from what the others have shown."""
