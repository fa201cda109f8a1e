"""ArviZ, NUTS, saved files and the HTML report. Private."""
