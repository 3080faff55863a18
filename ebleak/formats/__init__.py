"""Files. Every conversion of units, frames and pixel order happens here."""
