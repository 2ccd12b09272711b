"""Recognises common slips, such as a wrong unit, by the traces that they leave."""
