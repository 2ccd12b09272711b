"""Networks that are not measured yet: pre-analysis and optimised plans."""
