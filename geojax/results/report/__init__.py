"""The report of an adjustment, made from the content of its result alone."""
