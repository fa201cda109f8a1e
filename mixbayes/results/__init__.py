"""The plain record of a fit, prediction and the summary. Private."""
