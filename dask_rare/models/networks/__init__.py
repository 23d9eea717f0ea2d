"""Networks whose links fail independently."""
