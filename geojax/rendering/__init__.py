"""Documents as text, as a page or as a figure. This layer knows no job."""
